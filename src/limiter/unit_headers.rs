//! envoyproxy/ratelimit's response headers for each unit, such as `RateLimit-Remaining-Minutes`.

use std::collections::BTreeMap;

use super::Plan;
use crate::policy::Period;
use crate::store::Outcome;

/// A limit and a remaining header for each period, shortest first. Of several limits with one period,
/// the one with least remaining is shown. A client must not hear of a limit in shadow mode.
pub fn unit_headers(plan: &Plan<'_>, outcomes: &[Outcome]) -> Vec<(String, String)> {
    let mut tightest = BTreeMap::new();
    for ((charge, found), outcome) in plan.charges.iter().zip(&plan.matches).zip(outcomes) {
        if found.rule.shadow {
            continue;
        }
        let limit = charge.limit;
        let own = (u64::from(limit.capacity).saturating_sub(outcome.used), limit.amount);
        let shown = tightest.entry((limit.period.millis(), suffix(limit.period))).or_insert(own);
        *shown = own.min(*shown);
    }
    let mut headers = Vec::new();
    for ((_, suffix), (remaining, amount)) in tightest {
        headers.push((format!("RateLimit-Limit-{suffix}"), amount.to_string()));
        headers.push((format!("RateLimit-Remaining-{suffix}"), remaining.to_string()));
    }
    headers
}

/// `Hours` for one hour, and `5Hours` for five.
fn suffix(period: Period) -> String {
    let (initial, rest) = period.unit().name().split_at(1);
    let unit = format!("{initial}{}s", rest.to_lowercase());
    match period.multiplier() {
        1 => unit,
        multiplier => format!("{multiplier}{unit}"),
    }
}
