//! Warnings that traffic causes. Each is throttled, so that traffic cannot flood the log.
//!
//! `dropped_costs` and `uncharged` each find one way in which a budget never runs out. `leases`
//! finds leases that do not end as they should, and `refunds` a rate that stands in for `inFlight`.

mod dropped_costs;
mod leases;
mod refunds;
mod uncharged;

use dropped_costs::DroppedCosts;
use leases::LeaseWarnings;
use refunds::RefundedRules;
use tracing::warn;
use uncharged::UnchargedBudgets;

use super::metrics::Metrics;
use crate::limiter::Decision;
use crate::policy::{Descriptor, GENERIC_KEY, SCOPE_DOMAINS, SET_MARKER, SafeText, Secrets};
use crate::timing::Throttle;

const MAX_NAMES: usize = 20;
/// Only rules that reloads have removed can fill a table of this size. It is then emptied, and the
/// rules that are in use soon come back.
const MAX_RULES: usize = 100_000;

#[derive(Default)]
pub struct TrafficWarnings {
    unknown_domain: Throttle<10_000>,
    store_error: Throttle<10_000>,
    dropped_costs: DroppedCosts,
    uncharged: UnchargedBudgets,
    leases: LeaseWarnings,
    refunds: RefundedRules,
}

impl TrafficWarnings {
    pub fn check(&self, decision: &Decision<'_>, metrics: &Metrics, secrets: &Secrets) {
        if let Some(error) = &decision.store_error
            && self.store_error.is_due(decision.now)
        {
            warn!("calls get the fallback answer: {error}");
        }
        self.leases.check_ends(decision);
        for count in decision.real_counts() {
            self.refunds.check(count, decision.now, metrics, secrets);
            if count.cost().is_some() {
                self.dropped_costs.check(count, decision.now, metrics, secrets);
                self.uncharged.check(decision, count, metrics, secrets);
            }
            if count.charge.lease.is_some() {
                self.leases.check(count, decision.now, secrets);
            }
        }
    }

    pub fn unknown_domain(
        &self,
        decision: &Decision<'_>,
        descriptor: &Descriptor,
        secrets: &Secrets,
    ) {
        let Decision { request, policy, now, .. } = *decision;
        if !self.unknown_domain.is_due(now) {
            return;
        }
        let is_scoped = SCOPE_DOMAINS.iter().any(|name| request.domain == name.as_bytes());
        let scope = descriptor
            .entries
            .iter()
            .take(2)
            .find(|entry| is_scoped && entry.key == GENERIC_KEY && entry.value != SET_MARKER);
        let asked = scope.map_or_else(
            || SafeText::public(&request.domain),
            |entry| secrets.value(entry, &descriptor.entries),
        );
        let mut known = policy.domain_names();
        let more = known.len().saturating_sub(MAX_NAMES);
        known.truncate(MAX_NAMES);
        warn!(
            "unknown domain {:?}, so nothing is limited; the known domains are {known:?}{}",
            &*asked,
            if more > 0 { format!(" and {more} more") } else { String::new() },
        );
    }
}
