//! One log line for each change.

use tracing::info;

/// The log target of audit lines, which are written whatever the log level.
pub const AUDIT: &str = "audit";

/// Who makes a change, and why.
#[derive(Clone, Copy)]
pub struct Actor<'a> {
    pub who: &'a str,
    pub why: Option<&'a str>,
}

/// Logs when it is dropped. A change that timed out, or whose client left, may still have been made.
pub struct Attempt<'a> {
    actor: Actor<'a>,
    what: String,
    outcome: Option<&'static str>,
}

impl<'a> Actor<'a> {
    pub(super) fn attempts(self, what: String) -> Attempt<'a> {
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
