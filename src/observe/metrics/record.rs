//! Adds one decision to the metrics.

use super::Metrics;
use super::rules::Hit;
use crate::limiter::{Ban, Decision, Error, Verdict};
use crate::policy::{Cost, Secrets};
use crate::store::StoreError;

impl Metrics {
    pub fn record(&self, decision: &Decision<'_>, secrets: &Secrets) {
        match decision.verdict {
            Ok(Verdict::Allowlisted) => self.allowlisted.inc(),
            Ok(Verdict::ShadowDenied) => self.shadowed.inc(),
            Ok(Verdict::Allowed | Verdict::Denied | Verdict::Unavailable) => {}
            Err(Error::Store(_)) => self.failed_calls.inc(),
            Err(Error::Invalid(_) | Error::NoPolicy) => return self.invalid_calls.inc(),
        }
        match decision.store_error {
            Some(StoreError::Timeout(_)) => self.store_timeouts.inc(),
            Some(StoreError::Overloaded) => self.store_overloads.inc(),
            Some(StoreError::Unavailable(_)) => self.store_failures.inc(),
            None => {}
        }
        if self.enabled {
            self.record_hits(decision, secrets);
        }
    }

    fn record_hits(&self, decision: &Decision<'_>, secrets: &Secrets) {
        let request = decision.request;
        self.leases.record_ends(&decision.ended);
        for found in decision.unlimited() {
            if let Cost::Take(cost) = request.cost(&request.descriptors[found.descriptor]) {
                let hit = Hit { cost, over: false, is_charged: true, after: 0, capacity: 0 };
                self.rules.record(found, &hit, secrets);
            }
        }
        for count in decision.real_counts() {
            let Some(cost) = count.cost() else { continue };
            let hit = Hit {
                cost,
                over: count.outcome.over,
                is_charged: count.is_charged,
                // A ban denies the whole cost, however little the counter holds.
                after: match count.ban {
                    Some(Ban::InForce) => count.charge.limit.capacity.saturating_add(cost),
                    _ => count.demand(),
                },
                capacity: count.charge.limit.capacity,
            };
            self.rules.record(&count.found, &hit, secrets);
            self.leases.record(count);
        }
    }
}
