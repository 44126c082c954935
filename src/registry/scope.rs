//! Which counters an operator means.

use crate::policy::{Entry, Rule, Secrets, Step, ValueTest, parse_range};

/// The counters that are keyed by some entries, perhaps only those of one domain or rule.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    pub entries: Vec<Entry>,
    pub domain: Option<String>,
    /// A rule's name or path.
    pub rule: Option<String>,
}

impl Scope {
    /// Whether the scope's domain and rule, where it has them, are these.
    pub fn includes(&self, domain: &str, rule: &Rule) -> bool {
        let is_called = |name: &String| {
            rule.name.as_deref() == Some(name)
                || rule.to_string() == *name
                || *Secrets::none().title(rule) == **name
        };
        self.domain.as_ref().is_none_or(|name| name == domain)
            && self.rule.as_ref().is_none_or(is_called)
    }

    /// Whether the two scopes agree on the value of each key that both have.
    pub fn may_share_counters(&self, other: &Self) -> bool {
        let is_same = |one: &[u8], other: &[u8]| {
            one == other || parse_range(one).is_some_and(|range| Some(range) == parse_range(other))
        };
        self.entries.iter().all(|ours| {
            let mut same_key = other.entries.iter().filter(|theirs| theirs.key == ours.key);
            same_key.all(|theirs| is_same(&ours.value, &theirs.value))
        })
    }
}

/// Whether a step counts these two values in one counter.
pub fn is_same_identity(step: &Step, one: &[u8], other: &[u8]) -> bool {
    one == other
        || matches!(step.test, ValueTest::Ranges { .. }) && parse_range(one) == parse_range(other)
}
