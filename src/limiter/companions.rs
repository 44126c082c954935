//! Decides a request that has leases or bans.
//!
//! A reservation's record and a ban are charges of their own, which the store settles together with
//! the counter that they go with. Here they are folded into that counter's result, and whatever
//! follows from the decision is stored.

use std::time::{Duration, Instant};

use super::decision::{Ban, Decision, Effect, LimitResult, Source};
use super::leases::{self, Held, Unanswered};
use super::plan::Plan;
use super::{Limiter, bans};
use crate::policy::{Cost, Timestamp};
use crate::store::{Charge, Companion, Outcome, Store, StoreError};

/// What follows from a decision has this long to reach the store, whether the caller waits or not.
const FOLLOW_UP_TIMEOUT: Duration = Duration::from_secs(1);

impl Limiter {
    pub(super) async fn charge_with_companions<'a>(
        &self,
        decision: &mut Decision<'a>,
        mut plan: Plan<'a>,
        timeout: Duration,
    ) {
        let (start, now) = (Instant::now(), decision.now);
        bans::expect_known(&mut plan, &self.registry.exhausted, now);
        let asked = plan.charges.iter().filter_map(Held::of).collect();
        let unanswered = Unanswered::new(&self.ender, asked);
        let result = self.ask_store(decision, &plan, timeout).await;
        let is_answered = result.is_ok();
        let is_unsent = matches!(result, Err(StoreError::Overloaded)) && self.store.is_atomic();
        self.record(decision, plan, result);

        let mut follow_ups = fold(decision);
        follow_ups.extend(bans::refunds(decision));
        follow_ups.extend(bans::start(decision, &self.registry.exhausted));
        if is_answered {
            self.follow_up(follow_ups, now, timeout.saturating_sub(start.elapsed())).await;
        } else if let Some(local) = &self.local {
            local.charge(&follow_ups, now);
        }

        let mut leases =
            if is_answered || is_unsent { unanswered.answered() } else { unanswered.give_back() };
        leases.retain(|held| {
            let has_it = |count: &LimitResult<'_>| count.charge.lease == Some(held.lease);
            decision.counts.iter().find(|count| has_it(count)).is_some_and(|one| one.is_charged)
        });
        if decision.verdict.is_err() {
            self.ender.release_locally(leases, now).await;
        } else if !leases.is_empty() {
            decision.lease_id = Some(leases::encode_id(&leases));
        }
    }

    /// The caller waits for as long as it can, so that its next request finds the ban on any replica.
    async fn follow_up(&self, charges: Vec<Charge>, now: Timestamp, wait: Duration) {
        match self.store.clone() {
            _ if charges.is_empty() => {}
            Store::Memory(memory) => drop(memory.charge(&charges, now)),
            store => {
                let task = tokio::spawn(async move {
                    // A ban that is not stored is started again by the counter's next denial.
                    let _ = store.charge(&charges, now, FOLLOW_UP_TIMEOUT).await;
                });
                let _ = tokio::time::timeout(wait, task).await;
            }
        }
    }
}

/// Leaves one result for each limit. Returns the charges that remove the records of reservations that
/// did not fit and yet denied nothing, as in shadow mode.
fn fold(decision: &mut Decision<'_>) -> Vec<Charge> {
    let mut companions = Vec::new();
    for index in (0..decision.counts.len()).rev() {
        if decision.counts[index].charge.key.companion_kind().is_some() {
            companions.push(decision.counts.remove(index));
        }
    }
    let mut removals = Vec::new();
    for companion in companions {
        let LimitResult { charge, outcome, effect, source, .. } = &companion;
        let is_record = charge.key.companion_kind() == Some(Companion::Reservations);
        if !is_record && (!outcome.over || *source == Source::Assumed) {
            continue;
        }
        let Some(count) = counter_of(decision, &companion) else { continue };
        count.outcome.expired = count.outcome.expired.max(outcome.expired);
        if is_record && companion.is_charged && !count.is_charged {
            let removal = Charge::observing(charge.key.clone(), charge.limit, Cost::Refund(1));
            removals.push(Charge { lease: charge.lease, ..removal });
        }
        if outcome.over {
            let own_wait = if count.outcome.over { count.outcome.reset_ms } else { 0 };
            count.outcome.reset_ms = outcome.reset_ms.max(own_wait);
            count.outcome.over = true;
            count.effect = *effect;
            if !is_record {
                count.ban = Some(Ban::InForce);
                count.ban_ms = outcome.reset_ms;
            }
        }
    }
    removals
}

/// Returns the result of the limit that the companion goes with. A ban that denies without the store
/// comes alone, so the result is then made here.
fn counter_of<'d, 'a>(
    decision: &'d mut Decision<'a>,
    companion: &LimitResult<'a>,
) -> Option<&'d mut LimitResult<'a>> {
    let found = companion.found;
    let is_same = |count: &LimitResult<'_>| {
        count.found.descriptor == found.descriptor && std::ptr::eq(count.found.rule, found.rule)
    };
    if let Some(index) = decision.counts.iter().position(is_same) {
        return decision.counts.get_mut(index);
    }
    let (key, _) = companion.charge.key.counter_at(decision.now)?;
    let cost = decision.request.cost(&decision.request.descriptors[found.descriptor]);
    decision.counts.push(LimitResult {
        charge: Charge::observing(key, found.limit?, cost),
        outcome: Outcome::default(),
        effect: Effect::WithinLimit,
        is_charged: false,
        ..*companion
    });
    decision.counts.last_mut()
}
