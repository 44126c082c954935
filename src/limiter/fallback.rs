//! Decides a request when the store cannot answer.

use hashbrown::HashSet;

use super::decision::{Decision, Error, Verdict};
use super::plan::Plan;
use crate::policy::{Cost, Fallback};
use crate::store::{MemoryStore, Outcome, Outcomes, Role, StoreError};

const ASSUMED_FULL: Outcome = Outcome { over: true, used: u64::MAX, reset_ms: 1000 };

/// Each rule answers as its `onStoreError` says. A denial stands. Otherwise, one rule that asks for
/// the error makes it the answer.
pub fn decide<'a>(
    decision: &mut Decision<'a>,
    plan: Plan<'a>,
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
    let (mut local, mut denied) = (Plan::default(), Plan::default());
    let mut wants_error = false;
    for (charge, found) in plan.charges.into_iter().zip(plan.matches) {
        let is_enforced = charge.role != Role::Observe;
        match found.rule.on_store_error.unwrap_or(options.on_store_error) {
            Fallback::Local => local.push(charge, found),
            Fallback::Deny if is_enforced && !matches!(charge.cost, Cost::Refund(_)) => {
                denied.push(charge, found);
            }
            // Shadow mode must not cost traffic, which an error would under `failure_mode_deny`.
            Fallback::Error if is_enforced && !options.shadow => wants_error = true,
            _ => {}
        }
    }
    // A quota group has room if all of its rules let the request through.
    if groups != local.groups().chain(denied.groups()).collect() {
        local.excuse_groups();
        denied.excuse_groups();
    }

    let mut outcomes = match local_store {
        Some(store) => store.charge(&local.charges, decision.now),
        None if local.charges.is_empty() => Outcomes::new(),
        None => {
            decision.verdict = Err(Error::Store(error));
            return;
        }
    };
    let counted = outcomes.len();
    for (charge, found) in denied.charges.into_iter().zip(denied.matches) {
        local.push(charge, found);
        outcomes.push(ASSUMED_FULL);
    }
    decision.settle(local, &outcomes, counted);
    if wants_error && !decision.is_denied() {
        decision.verdict = Err(Error::Store(error));
    }
}
