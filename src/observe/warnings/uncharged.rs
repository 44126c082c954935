//! Finds budgets that are checked (a cost of 0) and never charged, and so never run out.
//!
//! An ordinary call is never looked up here. A check that finds anything used proves that the budget
//! is charged, whichever call or replica charged it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use hashbrown::HashMap;
use parking_lot::RwLock;
use tracing::warn;

use super::MAX_RULES;
use crate::limiter::{Decision, LimitResult};
use crate::observe::metrics::Metrics;
use crate::policy::{Cost, SafeText, Secrets, Timestamp};
use crate::timing::Throttle;

const MIN_CHECKS: u64 = 1000;
/// Costs come when responses end, so a burst of checks alone proves nothing.
const MIN_DURATION_MS: u64 = 30_000;

#[derive(Default)]
pub struct UnchargedBudgets {
    by_rule: RwLock<HashMap<u64, Streak>>,
    /// Where no rule gets checks, this spares calls with a cost the lookup too.
    has_checks: AtomicBool,
}

/// The checks of one rule since it was last seen to be charged.
#[derive(Default)]
struct Streak {
    checks: AtomicU64,
    started_at: AtomicU64,
    warning: Throttle,
}

impl UnchargedBudgets {
    pub fn check(
        &self,
        decision: &Decision<'_>,
        count: &LimitResult<'_>,
        metrics: &Metrics,
        secrets: &Secrets,
    ) {
        let (found, now) = (&count.found, decision.now);
        let rule = || metrics.rules.id(found.domain(), found.rule);
        let is_ordinary = || decision.request.descriptors[found.descriptor].hits_addend.is_none();
        match count.charge.cost {
            Cost::Check if count.outcome.used == 0 && !count.outcome.over => {}
            Cost::Take(1) if is_ordinary() => return,
            _ if self.has_checks.load(Relaxed) => return self.end_streak(rule()),
            _ => return,
        }
        let by_rule = self.by_rule.read();
        let Some(streak) = by_rule.get(&rule()) else {
            drop(by_rule);
            return self.start_streak(rule(), now);
        };
        if !streak.add_check(now) {
            return;
        }
        metrics.uncharged_checks.inc();
        let is_due = streak.warning.is_due(now);
        drop(by_rule);
        if is_due {
            warn!(
                "the rule `{}` of domain `{}` has had {MIN_CHECKS} or more checks (a cost of 0) and no cost, so its budget \
                 does not run out; Envoy drops a descriptor whose `hits_addend` format gives no number, so check that \
                 responses have the header or metadata that the format names",
                secrets.title(found.rule),
                SafeText::public(&**found.domain()),
            );
        }
    }

    fn start_streak(&self, rule: u64, now: Timestamp) {
        let mut by_rule = self.by_rule.write();
        if by_rule.len() >= MAX_RULES {
            by_rule.clear();
        }
        by_rule.entry(rule).or_default().add_check(now);
        self.has_checks.store(true, Relaxed);
    }

    fn end_streak(&self, rule: u64) {
        if let Some(streak) = self.by_rule.read().get(&rule) {
            streak.checks.store(0, Relaxed);
        }
    }
}

impl Streak {
    /// Says whether the streak is now long enough to report.
    fn add_check(&self, now: Timestamp) -> bool {
        let checks = self.checks.fetch_add(1, Relaxed) + 1;
        if checks == 1 {
            self.started_at.store(now.0, Relaxed);
        }
        checks >= MIN_CHECKS
            && now.0.saturating_sub(self.started_at.load(Relaxed)) >= MIN_DURATION_MS
    }
}
