//! The server-wide settings that change what is decided.

use std::time::Duration;

use crate::policy::{Fallback, Rule};

/// A rule's own setting, where it has one, wins over the same setting here.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub store_timeout: Duration,
    pub on_store_error: Fallback,
    /// Whether fixed windows count denied requests.
    pub count_denied: bool,
    /// Whether a cost above 1 is counted even if it does not fit.
    pub overdraft: bool,
    /// Whether every request is allowed, though it is counted and reported as usual.
    pub shadow: bool,
    /// Whether every rule is in quota mode.
    pub quota_mode: bool,
}

impl Options {
    /// What this rule answers when the store cannot.
    pub(super) fn fallback(&self, rule: &Rule) -> Fallback {
        rule.on_store_error.unwrap_or(self.on_store_error)
    }
}
