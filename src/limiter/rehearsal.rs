//! The counting steps of a decision, on a clock that the caller moves, with no server around them.

use super::{Options, Plan, validate};
use crate::policy::{Match, Policy, Request, Timestamp};
use crate::store::{MemoryStore, every_group_is_over, is_denied};

/// What one rule made of a request.
pub struct Ruling<'a> {
    pub found: &'a Match<'a>,
    /// It had no room, and so denied the request or would have but for shadow mode.
    pub bites: bool,
}

/// Says whether the request is denied. `each` hears of every rule that applies.
pub fn rehearse(
    policy: &Policy,
    store: &MemoryStore,
    options: &Options,
    request: &Request,
    now: Timestamp,
    mut each: impl FnMut(Ruling<'_>),
) -> bool {
    if validate(request).is_err() {
        return false;
    }
    let matches = policy.matches(request);
    let mut plan = Plan::new(request, &matches, options, now);
    let mut outcomes = store.charge(&plan.charges, now);
    plan.add_riders(&mut outcomes);
    let denied = is_denied(&plan.charges, &outcomes);
    let every_group_is_over = every_group_is_over(&plan.charges, &outcomes);
    for (found, outcome) in plan.matches.iter().zip(&outcomes) {
        let denies = denied && !options.is_spared(found.rule, every_group_is_over);
        each(Ruling { found, bites: outcome.over && (denies || found.rule.shadow) });
    }
    let unlimited = matches.iter().filter(|found| found.applies() && found.limit.is_none());
    unlimited.for_each(|found| each(Ruling { found, bites: false }));
    denied
}
