//! Bans, which keep a counter denying after its limit has denied a request.
//!
//! A ban is a token bucket that holds one token, and takes `banFor` to refill. Every request checks
//! it, and a denial takes the token. While the bucket is empty there is no token to take, so no denial
//! extends the ban.

use super::decision::{Ban, Decision, Effect, LimitResult, Source};
use super::plan::Plan;
use crate::policy::{Algorithm, Cost, Limit, Period, Timestamp, Unit};
use crate::registry::ExhaustedCounters;
use crate::store::{Charge, Companion, MAX_COUNT, Outcome, Role};

/// Returns the charge that asks whether this one's counter is banned, if its limit has bans.
pub fn check(charge: &Charge, is_shadow: bool) -> Option<Charge> {
    if charge.limit.ban_seconds == 0 || matches!(charge.cost, Cost::Refund(_)) {
        return None;
    }
    let period = Period::new(Unit::Second, charge.limit.ban_seconds)?;
    let key = charge.key.companion(Companion::ban(is_shadow));
    let check = Charge::observing(key, Limit::new(1, period, Algorithm::TokenBucket), Cost::Check);
    Some(Charge { role: charge.role, ..check })
}

/// Keeps the plan from counting a denial, if a ban that this replica knows of will cause one. The
/// store is still asked, since a reset may have lifted the ban.
pub fn expect_known(plan: &mut Plan<'_>, exhausted: &ExhaustedCounters, now: Timestamp) {
    let is_known = |charge: &Charge| {
        charge.role == Role::Enforce
            && charge.key.is_ban()
            && exhausted.outcome(charge, now).is_some()
    };
    if plan.charges.iter().any(is_known) {
        for charge in &mut plan.charges {
            charge.count_denied = false;
        }
    }
}

/// Returns the refunds that leave a banned request charged to nothing. Otherwise its attempts during
/// the ban would fill the counter, and earn the next ban at once.
pub fn refunds(decision: &mut Decision<'_>) -> Vec<Charge> {
    let is_banned =
        |count: &LimitResult<'_>| count.ban == Some(Ban::InForce) && count.effect == Effect::Denies;
    let mut refunds = Vec::new();
    if !decision.counts.iter().any(is_banned) {
        return refunds;
    }
    for count in decision.counts.iter_mut().filter(|count| count.is_charged) {
        // A count that has saturated took less than the cost, so a refund would empty it.
        if count.outcome.used >= MAX_COUNT {
            continue;
        }
        let charge = &count.charge;
        if let (Cost::Take(cost), false) = (charge.cost, charge.overdraws()) {
            refunds.push(Charge::observing(charge.key.clone(), charge.limit, Cost::Refund(cost)));
            count.is_charged = false;
            count.outcome.used = count.outcome.used.saturating_sub(cost);
        }
    }
    refunds
}

/// Marks the bans that this decision starts, and returns the charges that store them.
pub fn start(decision: &mut Decision<'_>, exhausted: &ExhaustedCounters) -> Vec<Charge> {
    let mut starts = Vec::new();
    // A request that has ended was not denied, whatever its cost.
    if decision.request.ends_leases() {
        return starts;
    }
    for count in &mut decision.counts {
        let is_denial = matches!(count.effect, Effect::Denies | Effect::Shadowed);
        if !is_denial || count.ban.is_some() || count.source == Source::Assumed {
            continue;
        }
        if is_first_overdraft(count) {
            continue;
        }
        let is_shadow = decision.options.shadow || count.found.rule.shadow;
        let Some(check) = check(&count.charge, is_shadow) else { continue };
        let length = check.limit.period.millis();
        if !is_shadow {
            let banned = Outcome::new(true, 1, length);
            exhausted.remember(&check, banned, decision.now);
        }
        count.ban = Some(Ban::Started);
        count.ban_ms = length;
        count.outcome.reset_ms = count.outcome.reset_ms.max(length);
        starts.push(Charge { cost: Cost::Take(1), role: Role::Observe, ..check });
    }
    starts
}

/// Such a cost may come after the response, from a request that had passed its check.
fn is_first_overdraft(count: &LimitResult<'_>) -> bool {
    let before = count.outcome.used.saturating_sub(count.cost().unwrap_or(0));
    count.charge.overdraws() && before < count.charge.limit.capacity
}
