//! Decides a request when the store cannot answer.

use hashbrown::HashSet;

use super::decision::{Decision, Error, Source, Verdict};
use super::known_denials::{self, KnownDenials};
use super::plan::Plan;
use crate::policy::{Cost, Fallback};
use crate::registry::ExhaustedCounters;
use crate::store::{MemoryStore, Outcome, Outcomes, Role, StoreError};

const ASSUMED_FULL: Outcome = Outcome::new(true, u64::MAX, 1000);

/// A denial that needs no store comes first. Then each rule answers as its `onStoreError` says. A
/// denial stands. Otherwise, one rule that asks for the error makes it the answer.
pub fn decide<'a>(
    decision: &mut Decision<'a>,
    plan: Plan<'a>,
    exhausted: &ExhaustedCounters,
    local_store: Option<&MemoryStore>,
    error: StoreError,
) {
    let options = decision.options;
    decision.store_error = Some(error.clone());
    // With no charges, what could not be read is the list of runtime limits.
    if plan.charges.is_empty() {
        decision.verdict = match options.on_store_error {
            Fallback::Error if !options.shadow => Err(Error::Store(error)),
            Fallback::Deny => Ok(Verdict::Unavailable),
            _ => Ok(Verdict::Allowed),
        };
        return;
    }

    let groups: HashSet<u16> = plan.groups().collect();
    let mut known = KnownDenials::default();
    let (mut local, mut denied) = (Plan::default(), Plan::default());
    let mut wants_error = false;
    for (charge, found) in plan.charges.into_iter().zip(plan.matches) {
        let fallback = options.fallback(found.rule);
        let is_refund = matches!(charge.cost, Cost::Refund(_));
        if is_refund {
            // The store may have made the refund although it did not answer.
            exhausted.forget(&charge.key);
        }
        if !options.shadow
            && let Some(outcome) =
                known_denials::outcome(exhausted, &charge, fallback, decision.now)
        {
            known.push(charge, found, outcome);
            continue;
        }
        let is_enforced = charge.role != Role::Observe;
        match fallback {
            Fallback::Local => local.push(charge, found),
            Fallback::Deny if is_enforced && !is_refund => denied.push(charge, found),
            // Shadow mode must not cost traffic, which an error would under `failure_mode_deny`.
            Fallback::Error if is_enforced && !options.shadow => wants_error = true,
            _ => {}
        }
    }
    if known.deny(&groups) {
        return known.settle(decision, &groups);
    }

    // A quota group has room if all of its rules let the request through.
    if groups != local.groups().chain(denied.groups()).chain(known.plan.groups()).collect() {
        local.excuse_groups();
        denied.excuse_groups();
        known.plan.excuse_groups();
    }
    // The local store must not find room in a group that is known to be over.
    let known_groups: HashSet<u16> = known.plan.groups().collect();
    for charge in &mut local.charges {
        if matches!(charge.role, Role::Group(group) if known_groups.contains(&group)) {
            charge.role = Role::Observe;
        }
    }

    let mut outcomes = match local_store {
        Some(store) => store.charge(&local.charges, decision.now),
        None if local.charges.is_empty() => Outcomes::new(),
        None => {
            decision.verdict = Err(Error::Store(error));
            return;
        }
    };
    let mut sources = vec![Source::Counter; outcomes.len()];
    outcomes.extend(known.outcomes);
    sources.resize(outcomes.len(), Source::Known);
    outcomes.extend(denied.charges.iter().map(|_| ASSUMED_FULL));
    sources.resize(outcomes.len(), Source::Assumed);
    let mut answered = local;
    for plan in [known.plan, denied] {
        answered.charges.extend(plan.charges);
        answered.matches.extend(plan.matches);
    }
    decision.settle(answered, &outcomes, |index| sources[index]);
    if wants_error && !decision.is_denied() {
        decision.verdict = Err(Error::Store(error));
    }
}
