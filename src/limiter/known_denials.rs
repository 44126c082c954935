//! Denials that need no store: a block, a limit of 0, a ban, and a counter that was seen exhausted.

use hashbrown::HashSet;

use super::Options;
use super::decision::{Decision, Source};
use super::plan::Plan;
use crate::policy::{Algorithm, Cost, Fallback, Match, Timestamp};
use crate::registry::ExhaustedCounters;
use crate::store::{Charge, Outcome, Outcomes, Role};

/// The charges of one request that are known not to fit.
#[derive(Default)]
pub struct KnownDenials<'a> {
    pub plan: Plan<'a>,
    pub outcomes: Outcomes,
}

impl<'a> KnownDenials<'a> {
    /// Settles the decision if the charges that an override blocks deny the request, and says whether
    /// they do. `blocked` has the indexes of their descriptors.
    pub fn settle_blocks(decision: &mut Decision<'a>, plan: &Plan<'a>, blocked: &[usize]) -> bool {
        let mut known = Self::default();
        for (charge, found) in plan.charges.iter().zip(&plan.matches) {
            if blocked.binary_search(&found.descriptor).is_ok()
                && let Some(outcome) = zero_limit_outcome(charge, decision.now)
            {
                known.push(charge.clone(), *found, outcome);
            }
        }
        let groups = plan.groups().collect();
        let is_denied = known.deny(&groups);
        if is_denied {
            known.settle(decision, &groups);
        }
        is_denied
    }

    pub fn push(&mut self, charge: Charge, found: Match<'a>, outcome: Outcome) {
        self.plan.push(charge, found);
        self.outcomes.push(outcome);
    }

    /// Whether these deny the request whatever its other counters hold. `groups` has all of the
    /// request's quota groups.
    pub fn deny(&self, groups: &HashSet<u16>) -> bool {
        self.plan.charges.iter().any(|charge| charge.role == Role::Enforce)
            || !groups.is_empty() && self.cover(groups)
    }

    /// Makes these the whole of the decision, so that no other counter is charged or reported.
    pub fn settle(mut self, decision: &mut Decision<'a>, groups: &HashSet<u16>) {
        if !self.cover(groups) {
            self.plan.excuse_groups();
        }
        decision.settle(self.plan, &self.outcomes, |_| Source::Known);
    }

    fn cover(&self, groups: &HashSet<u16>) -> bool {
        *groups == self.plan.groups().collect()
    }
}

/// Returns what the store would answer, if the charge is enforced and known not to fit.
pub fn outcome(
    exhausted: &ExhaustedCounters,
    charge: &Charge,
    fallback: Fallback,
    now: Timestamp,
) -> Option<Outcome> {
    if let Some(outcome) = zero_limit_outcome(charge, now) {
        return Some(outcome);
    }
    if is_remembered(charge, fallback) { exhausted.outcome(charge, now) } else { None }
}

/// Brings the table of exhausted counters up to date with what the store answered.
pub fn learn(
    exhausted: &ExhaustedCounters,
    plan: &Plan<'_>,
    outcomes: &[Outcome],
    options: &Options,
    now: Timestamp,
) {
    for ((charge, found), outcome) in plan.charges.iter().zip(&plan.matches).zip(outcomes) {
        if outcome.over && is_remembered(charge, options.fallback(found.rule)) {
            exhausted.remember(charge, *outcome, now);
        }
    }
    // A charge that fits is how this replica learns of a refund or a reset at another. This comes
    // second because a request may charge one counter twice, and be over only by its own first cost.
    let all_fitted = outcomes.iter().all(|outcome| !outcome.over);
    for ((charge, found), outcome) in plan.charges.iter().zip(&plan.matches).zip(outcomes) {
        if !outcome.over {
            exhausted.forget(&charge.key);
        }
        if all_fitted && is_remembered(charge, options.fallback(found.rule)) {
            exhausted.remember_if_spent(charge, *outcome, now);
        }
    }
}

/// A limit of 0 needs no entry, and a slot may come free at any moment. Under `allow` and `deny`
/// only a ban is obeyed.
fn is_remembered(charge: &Charge, fallback: Fallback) -> bool {
    charge.role != Role::Observe
        && charge.limit.capacity > 0
        && !charge.limit.is_in_flight()
        && (matches!(fallback, Fallback::Error | Fallback::Local) || charge.key.is_ban())
}

fn zero_limit_outcome(charge: &Charge, now: Timestamp) -> Option<Outcome> {
    let Charge { limit, role, cost, .. } = charge;
    if limit.capacity > 0 || *role == Role::Observe || matches!(cost, Cost::Refund(_)) {
        return None;
    }
    let reset_ms = match limit.algorithm {
        Algorithm::FixedWindow => limit.period.window(now).end - now.0,
        _ => limit.period.millis(),
    };
    Some(Outcome::new(true, 0, reset_ms))
}
