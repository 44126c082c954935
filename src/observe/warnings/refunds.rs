//! Finds rates that are used to cap requests in flight, by a refund at the end of each request.
//!
//! Envoy refunds denied requests too, so such a cap admits too many, and a crashed Envoy leaks its slots.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use hashbrown::HashMap;
use parking_lot::RwLock;
use tracing::warn;

use super::MAX_RULES;
use crate::limiter::LimitResult;
use crate::observe::metrics::Metrics;
use crate::policy::{Cost, SafeText, Secrets, Timestamp};
use crate::timing::Throttle;

const MIN_REFUNDS: u64 = 10;
/// The last few requests are still running, and their refunds may go to other replicas.
const MIN_REFUNDED_PERCENT: u64 = 80;
/// A rule that refunds every success looks the same, and its author should not be told often.
const QUIET_MS: u64 = 86_400_000;

#[derive(Default)]
pub struct RefundedRules {
    by_rule: RwLock<HashMap<u64, Calls>>,
    /// Where no rule gets refunds, this spares ordinary calls the lookup.
    has_refunds: AtomicBool,
}

/// The calls with a cost of 1 that a rule has had since its first refund.
#[derive(Default)]
struct Calls {
    takes: AtomicU64,
    refunds: AtomicU64,
    warning: Throttle<QUIET_MS>,
}

impl RefundedRules {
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
            Cost::Take(1) if self.has_refunds.load(Relaxed) => {
                if let Some(calls) = self.by_rule.read().get(&rule()) {
                    calls.takes.fetch_add(1, Relaxed);
                }
            }
            Cost::Refund(1) if self.add_refund(rule(), now) => warn!(
                "the rule `{}` of domain `{}` has nearly every request refunded; if that is to cap the requests in flight, \
                 it admits too many, because Envoy refunds denied requests too: use `inFlight`",
                secrets.title(found.rule),
                SafeText::public(&**found.domain()),
            ),
            _ => {}
        }
    }

    /// Says whether it is time to warn.
    fn add_refund(&self, rule: u64, now: Timestamp) -> bool {
        if let Some(calls) = self.by_rule.read().get(&rule) {
            let refunds = calls.refunds.fetch_add(1, Relaxed) + 1;
            return refunds >= MIN_REFUNDS
                && refunds * 100 >= calls.takes.load(Relaxed) * MIN_REFUNDED_PERCENT
                && calls.warning.is_due(now);
        }
        let mut by_rule = self.by_rule.write();
        if by_rule.len() >= MAX_RULES {
            by_rule.clear();
        }
        by_rule.entry(rule).or_default().refunds.fetch_add(1, Relaxed);
        self.has_refunds.store(true, Relaxed);
        false
    }
}
