//! Settles a request whose counters may be on different shards.
//!
//! A cost that counts only if the request is allowed is first checked, so a request that is going
//! to be denied holds nothing that another could use. If all fits, it is taken. If another request
//! won a race in between, what was taken is undone. Each take is itself checked, so this can deny
//! one request too many but never admit one.
//!
//! That takes two round trips. Where the shards are too far away for two, the check is left out. A
//! denied request then holds what it took until the undo arrives, one round trip later.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use smallvec::smallvec;
use tokio::time::timeout_at;

use super::commands::{Deadline, Op};
use super::topology::Router;
use crate::policy::Timestamp;
use crate::store::StoreError;
use crate::store::charge::{Charge, Outcome, Outcomes, Verb, is_denied};

/// An undo that nobody waits for has this long to reach its shard.
const UNDO_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn charge(
    router: &Arc<Router>,
    prefix: &str,
    charges: &[Charge],
    now: Timestamp,
    deadline: Deadline,
) -> Result<Outcomes, StoreError> {
    let op = |charge: &Charge| Op::new(prefix, charge, charge.operation(), now);
    if let [only] = charges {
        return Ok(smallvec![router.run(|| op(only), deadline).await?]);
    }
    // Two round trips must fit, with half of one to spare.
    if router.distance() * 5 / 2 > deadline.timeout {
        return charge_unchecked(router, prefix, charges, now, deadline).await;
    }

    let op_without_take = |charge: &Charge| match charge.operation() {
        (Verb::Take, cost) => Op::new(prefix, charge, (Verb::Check, cost), now),
        (Verb::Reserve, _) => Op::new(prefix, charge, (Verb::Check, 1), now),
        _ => op(charge),
    };
    let checks = charges.iter().map(|charge| router.run(move || op_without_take(charge), deadline));
    let mut outcomes: Outcomes = try_join_all(checks).await?.into();

    let mut takes: Vec<usize> =
        (0..charges.len()).filter(|&index| charges[index].operation().0.is_conditional()).collect();
    if is_denied(charges, &outcomes) {
        return Ok(outcomes);
    }
    // The first pass takes. The second runs only if that denied the request, and undoes the takes.
    for is_undo in [false, true] {
        takes.retain(|&index| !outcomes[index].over);
        let run =
            |&index: &usize| router.run(move || Op { is_undo, ..op(&charges[index]) }, deadline);
        let results = try_join_all(takes.iter().map(run)).await?;
        for (&index, outcome) in takes.iter().zip(results) {
            let expired = outcome.expired.max(outcomes[index].expired);
            outcomes[index] = Outcome { expired, ..outcome };
        }
        if !is_denied(charges, &outcomes) {
            break;
        }
    }
    Ok(outcomes)
}

/// Settles the request in one round trip. If it is denied, its takes are undone after the answer.
async fn charge_unchecked(
    router: &Arc<Router>,
    prefix: &str,
    charges: &[Charge],
    now: Timestamp,
    deadline: Deadline,
) -> Result<Outcomes, StoreError> {
    let op = |charge: &Charge| Op::new(prefix, charge, charge.operation(), now);
    let steps = charges.iter().map(|charge| router.run(move || op(charge), deadline));
    let mut outcomes: Outcomes = try_join_all(steps).await?.into();
    if !is_denied(charges, &outcomes) {
        return Ok(outcomes);
    }

    let mut undos = Vec::new();
    for (charge, outcome) in charges.iter().zip(&mut outcomes) {
        let (verb, cost) = charge.operation();
        if verb.is_conditional() && !outcome.over {
            outcome.used = outcome.used.saturating_sub(cost);
            undos.push(Op { is_undo: true, ..op(charge) });
        }
    }
    let router = router.clone();
    tokio::spawn(async move {
        let deadline = Deadline::after(deadline.timeout.max(UNDO_TIMEOUT));
        let all = join_all(undos.iter().map(|undo| router.run(|| undo.clone(), deadline)));
        let _ = timeout_at(deadline.end(), all).await;
    });
    Ok(outcomes)
}
