//! Finds budgets that drop a cost which is reported after the response.
//!
//! A gateway that checks first (a cost of 0) reports the cost afterwards. If a cost that does not
//! fit is dropped, the budget never runs out.

use hashbrown::HashMap;
use parking_lot::RwLock;
use tracing::warn;

use super::MAX_RULES;
use crate::limiter::{LimitResult, Source};
use crate::observe::metrics::Metrics;
use crate::policy::{Cost, RuleKind, SafeText, Secrets, Timestamp};
use crate::timing::Throttle;

#[derive(Default)]
pub struct DroppedCosts {
    /// The rules that get checks, by id.
    checked_rules: RwLock<HashMap<u64, Throttle>>,
}

impl DroppedCosts {
    pub fn check(
        &self,
        count: &LimitResult<'_>,
        now: Timestamp,
        metrics: &Metrics,
        secrets: &Secrets,
    ) {
        let found = &count.found;
        let rule = || metrics.rules.id(found.domain(), found.rule);
        match count.charge.cost {
            _ if count.charge.counts_large_costs_when_denied() => return,
            Cost::Check => return self.note_check(rule()),
            Cost::Take(2..) if !count.is_charged && count.source == Source::Counter => {}
            _ => return,
        }
        let is_due = self.checked_rules.read().get(&rule()).map(|throttle| throttle.is_due(now));
        let Some(is_due) = is_due else { return };
        metrics.dropped_costs.inc();
        if is_due {
            let remedy = match found.rule.kind {
                RuleKind::Tree | RuleKind::Set => "give it `overdraft: true`, or pass --overdraft",
                RuleKind::Quota | RuleKind::CallerLimit => "pass --overdraft",
            };
            warn!(
                "the rule `{}` of domain `{}` gets checks (a cost of 0), and has dropped a cost because the call was over a limit; \
                 if costs are reported after the response, its budget may never run out: {remedy}",
                secrets.rule(found.rule),
                SafeText::public(&**found.domain()),
            );
        }
    }

    fn note_check(&self, rule: u64) {
        if self.checked_rules.read().contains_key(&rule) {
            return;
        }
        let mut checked_rules = self.checked_rules.write();
        if checked_rules.len() >= MAX_RULES {
            checked_rules.clear();
        }
        checked_rules.entry(rule).or_default();
    }
}
