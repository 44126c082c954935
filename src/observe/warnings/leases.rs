//! Finds leases that Envoy never ends, ends too late, or ends with something that is not an id.
//!
//! Any replica may end a lease, but Envoy spreads its calls. So a replica that gives leases and sees
//! none of them end for a whole timeout has reason to say so.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use hashbrown::HashMap;
use humantime::format_duration;
use parking_lot::RwLock;
use tracing::warn;

use super::MAX_RULES;
use crate::limiter::{Decision, EndResult, EndedLease, LimitResult, Source};
use crate::policy::{Cost, Limit, SafeText, Secrets, Timestamp};
use crate::store::Companion;
use crate::timing::Throttle;

#[derive(Default)]
pub struct LeaseWarnings {
    /// A call that ends a lease reaches no rule, so rules are known by the shape of their sets' keys.
    by_shape: RwLock<HashMap<String, RuleLeases>>,
    invalid_id: Throttle,
}

/// What this replica has seen of one rule's leases.
#[derive(Default)]
struct RuleLeases {
    name: String,
    /// When the first lease since the last end was taken, or 0 if there has been none.
    unended_since: AtomicU64,
    /// Whether a lease has ended since the last time that some only expired.
    has_ends: AtomicBool,
    only_expire: Throttle,
    late_end: Throttle,
    too_many: Throttle,
}

impl LeaseWarnings {
    /// Looks at the result of a charge that asked for a lease.
    pub fn check(&self, count: &LimitResult<'_>, now: Timestamp, secrets: &Secrets) {
        let LimitResult { charge, outcome, .. } = count;
        let shape = if charge.limit.is_in_flight() {
            charge.key.shape()
        } else {
            charge.key.companion(Companion::Reservations).shape()
        };
        if !self.by_shape.read().contains_key(&shape) {
            self.add(shape.clone(), count, secrets);
        }
        let by_shape = self.by_shape.read();
        let Some(rule) = by_shape.get(&shape) else { return };

        if outcome.expired > 0 && rule.only_expire(charge.limit, now) {
            let result = if charge.limit.is_in_flight() {
                "each request holds its slot for that long"
            } else {
                "each request is charged its whole reservation"
            };
            warn!(
                "the leases of {} only expire: none has been ended within its `leaseTimeout` of {}, so {result}; \
                 Envoy's rate limit filter needs a `rate_limits` entry with `apply_on_stream_done: true` and a `metadata` \
                 action that sends `weir_lease` from the namespace `envoy.filters.http.ratelimit`, as `weir envoy` writes it",
                rule.name,
                format_duration(charge.limit.lease_timeout()),
            );
        }
        if count.is_charged && rule.unended_since.load(Relaxed) == 0 {
            rule.unended_since.store(now.0, Relaxed);
        }
        if has_too_many_reservations(count) && rule.too_many.is_due(now) {
            warn!(
                "a counter of {} has {} open reservations, which is the most that it can have, so it denies checks \
                 although some of its budget is left; see that Envoy ends them, or shorten `leaseTimeout`",
                rule.name,
                Limit::MAX_LEASES,
            );
        }
    }

    pub fn check_ends(&self, decision: &Decision<'_>) {
        for EndedLease { set, result } in &decision.ended {
            let Some(set) = set else {
                if self.invalid_id.is_due(decision.now) {
                    warn!(
                        "a `weir_lease` entry in domain `{}` is not an id that Weir gave, so it ends nothing; \
                         it must be the `weir_lease` from the dynamic metadata of the first answer, or `none`",
                        SafeText::public(&decision.request.domain),
                    );
                }
                continue;
            };
            let by_shape = self.by_shape.read();
            let Some(rule) = by_shape.get(&set.shape()) else { continue };
            rule.unended_since.store(0, Relaxed);
            rule.has_ends.store(true, Relaxed);
            if *result == EndResult::Late && rule.late_end.is_due(decision.now) {
                warn!(
                    "a request outlasted the `leaseTimeout` of {}, so its lease expired while it ran; \
                     set the timeout above your longest request",
                    rule.name,
                );
            }
        }
    }

    fn add(&self, shape: String, count: &LimitResult<'_>, secrets: &Secrets) {
        let domain = SafeText::public(&**count.found.domain());
        let name = format!("the rule `{}` of domain `{domain}`", secrets.title(count.found.rule));
        let mut by_shape = self.by_shape.write();
        if by_shape.len() >= MAX_RULES {
            by_shape.clear();
        }
        by_shape.entry(shape).or_insert(RuleLeases { name, ..RuleLeases::default() });
    }
}

impl RuleLeases {
    /// Says whether to warn, now that a lease has expired. An Envoy that crashes leaves leases to
    /// expire too, so a rule whose leases used to end is given one more timeout.
    fn only_expire(&self, limit: Limit, now: Timestamp) -> bool {
        let since = self.unended_since.load(Relaxed);
        if since == 0 || now.0 < since + u64::from(limit.lease_timeout_ms) {
            return false;
        }
        if self.has_ends.swap(false, Relaxed) {
            self.unended_since.store(0, Relaxed);
            return false;
        }
        self.only_expire.is_due(now)
    }
}

fn has_too_many_reservations(count: &LimitResult<'_>) -> bool {
    count.charge.cost == Cost::Check
        && count.outcome.over
        && count.source == Source::Counter
        && count.remaining() > 0
}
