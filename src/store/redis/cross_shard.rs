//! Settles a request whose counters may be on different shards.
//!
//! A cost that counts only if the request is allowed is first checked, so a request that is going
//! to be denied holds nothing that another could use. If all fits, it is taken. If another request
//! won a race in between, what was taken is undone. Each take is itself checked, so this can deny
//! one request too many but never admit one.

use std::time::Duration;

use futures_util::future::try_join_all;
use smallvec::smallvec;

use super::commands::Op;
use super::topology::Router;
use crate::policy::Timestamp;
use crate::store::StoreError;
use crate::store::charge::{Charge, Outcomes, Verb, is_denied};

pub async fn charge(
    router: &Router,
    prefix: &str,
    charges: &[Charge],
    now: Timestamp,
    timeout: Duration,
) -> Result<Outcomes, StoreError> {
    let op = |charge: &Charge| Op::new(prefix, charge, charge.step(), now);
    if let [only] = charges {
        return Ok(smallvec![router.run(|| op(only), timeout).await?]);
    }

    let op_without_take = |charge: &Charge| match charge.step() {
        (Verb::Take, cost) => Op::new(prefix, charge, (Verb::Peek, cost), now),
        _ => op(charge),
    };
    let checks = charges.iter().map(|charge| router.run(move || op_without_take(charge), timeout));
    let mut outcomes: Outcomes = try_join_all(checks).await?.into();

    let mut takes: Vec<usize> =
        (0..charges.len()).filter(|&index| charges[index].step().0 == Verb::Take).collect();
    if is_denied(charges, &outcomes) {
        return Ok(outcomes);
    }
    // The first pass takes. The second runs only if that denied the request, and undoes the takes.
    for is_undo in [false, true] {
        takes.retain(|&index| !outcomes[index].over);
        let run =
            |&index: &usize| router.run(move || Op { is_undo, ..op(&charges[index]) }, timeout);
        let results = try_join_all(takes.iter().map(run)).await?;
        for (&index, outcome) in takes.iter().zip(results) {
            outcomes[index] = outcome;
        }
        if !is_denied(charges, &outcomes) {
            break;
        }
    }
    Ok(outcomes)
}
