//! One log line for each change.

use tracing::info;

use crate::policy::{Identities, SafeText, Secrets};
use crate::registry::{Scope, Subject};

/// The log target of audit lines, which are written whatever the log level.
pub const AUDIT: &str = "audit";

/// Who makes a change, and why.
#[derive(Clone, Copy)]
pub struct Actor<'a> {
    pub who: &'a str,
    pub why: Option<&'a str>,
}

/// A change that is under way. It logs when it is dropped, because a change that timed out, or
/// whose client left, may still have been made.
pub struct Attempt<'a> {
    actor: Actor<'a>,
    what: String,
    outcome: Option<&'static str>,
}

impl<'a> Actor<'a> {
    pub fn attempts(self, what: String) -> Attempt<'a> {
        Attempt { actor: self, what, outcome: Some("unknown") }
    }
}

impl Attempt<'_> {
    pub fn done(mut self) {
        self.outcome = Some("done");
    }

    pub fn changed_nothing(mut self) {
        self.outcome = None;
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some(outcome) = self.outcome {
            info!(target: AUDIT, who = self.actor.who, what = self.what, why = self.actor.why.unwrap_or("not given"), outcome, "audit");
        }
    }
}

/// Names a subject by its type and its identifier, masked if that is secret.
pub(super) fn subject(secrets: &Secrets, identities: &Identities, subject: &Subject) -> SafeText {
    let identifier = secrets.value_of(subject.entry_key(identities), &subject.to_string());
    SafeText::join([SafeText::public(subject.kind().name()), identifier], " ")
}

/// Describes a scope, with its secrets masked.
pub(super) fn scope(secrets: &Secrets, scope: &Scope) -> String {
    let mut text = secrets.descriptor(&scope.entries).to_string();
    if let Some(domain) = &scope.domain {
        text += &format!(" in {}", SafeText::public(domain));
    }
    if let Some(rule) = &scope.rule {
        text += &format!(" under {}", SafeText::public(secrets.hide_path(rule)));
    }
    text
}
