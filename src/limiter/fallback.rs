//! What to answer when the store cannot.

use std::sync::Arc;

use hashbrown::HashSet;

use super::{Call, Decision, Error, Limiter, Plan};
use crate::policy::{Cost, Fallback, Match, Policy};
use crate::store::{Outcome, Outcomes, Role, StoreError, is_denied};

impl Limiter {
    /// Each rule answers in its own way. A denial stands; otherwise one rule that wants the error
    /// makes it the answer. `plan` is left with the charges that the outcomes are for.
    pub(super) fn fall_back(
        &self,
        call: Call<'_>,
        policy: &Arc<Policy>,
        matches: &[Match<'_>],
        plan: &mut Plan<'_>,
        error: StoreError,
    ) -> Result<(Decision, Outcomes), Error> {
        let Call { request, now, .. } = call;
        self.report_store_error(&error, now);
        if plan.charges.is_empty() {
            let denied = match self.options.on_store_error {
                Fallback::Error if !self.options.shadow => return Err(error.into()),
                fallback => fallback == Fallback::Deny,
            };
            let decision = Decision::new(request, matches, plan, &[]);
            let decision =
                Decision { denied, is_unavailable: denied, without_store: true, ..decision };
            return Ok((decision, Outcomes::new()));
        }
        let (mut local, mut refused) = (Plan::default(), Plan::default());
        let groups: HashSet<u16> = plan.groups().collect();
        let mut wants_error = false;
        for (charge, found) in plan.charges.drain(..).zip(plan.matches.drain(..)) {
            let can_deny = charge.role != Role::Observe && !matches!(charge.cost, Cost::Refund(_));
            let part = match found.rule.on_store_error.unwrap_or(self.options.on_store_error) {
                Fallback::Local => &mut local,
                Fallback::Deny if can_deny => &mut refused,
                fallback => {
                    // Shadow mode must not cost traffic, which an error would under `failure_mode_deny`.
                    wants_error |= fallback == Fallback::Error
                        && charge.role != Role::Observe
                        && !self.options.shadow;
                    continue;
                }
            };
            part.push(charge, found);
        }
        // A quota group has room if all of its rules let the request through.
        if groups != local.groups().chain(refused.groups()).collect() {
            local.excuse_groups();
            refused.excuse_groups();
        }

        let mut outcomes = match &self.local {
            Some(store) => store.charge(&local.charges, now),
            None if local.charges.is_empty() => Outcomes::new(),
            None => return Err(error.into()),
        };
        let (counted, is_undone) = (outcomes.len(), is_denied(&local.charges, &outcomes));
        outcomes.extend(refused.charges.iter().map(|_| Outcome {
            over: true,
            used: u64::MAX,
            reset_ms: 1000,
        }));
        local.charges.extend(refused.charges);
        local.matches.extend(refused.matches);

        let mut decision = Decision::new(request, matches, &local, &outcomes);
        decision.is_unavailable = decision.denied && !is_undone;
        decision.without_store = true;
        self.report(call, policy, &local, &outcomes[..counted], is_undone);
        *plan = local;
        if wants_error && !decision.denied { Err(error.into()) } else { Ok((decision, outcomes)) }
    }
}
