//! Settles a request whose counters may be on different shards.
//!
//! A cost that counts only if the request is allowed is first peeked at, so a request that is going
//! to be denied holds nothing that another could use. If all fits, it is taken. If another request
//! won a race in between, what was taken is undone. Each take is itself checked, so this can deny
//! one request too many but never admit one.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::RedisStore;
use super::op::Op;
use crate::policy::Timestamp;
use crate::store::StoreError;
use crate::store::charge::{Charge, Outcomes, Verb, is_denied};

pub async fn charge(
    store: &RedisStore,
    charges: &[Charge],
    now: Timestamp,
    timeout: Duration,
) -> Result<Outcomes, StoreError> {
    let prefix = &store.site.prefix;
    let op = |charge: &Charge| Op::new(prefix, charge, charge.step(), now);
    if let [only] = charges {
        return Ok([store.run(|| op(only), timeout).await?].into_iter().collect());
    }

    let peek = |charge: &Charge| match charge.step() {
        (Verb::Take, cost) => Op::new(prefix, charge, (Verb::Peek, cost), now),
        _ => op(charge),
    };
    let mut outcomes: Outcomes =
        try_join_all(charges.iter().map(|charge| store.run(move || peek(charge), timeout)))
            .await?
            .into();
    if is_denied(charges, &outcomes) {
        return Ok(outcomes);
    }

    let mut takes: Vec<usize> =
        (0..charges.len()).filter(|&index| charges[index].step().0 == Verb::Take).collect();
    for undo in [false, true] {
        takes.retain(|&index| !outcomes[index].over);
        let op =
            |index: usize| if undo { op(&charges[index]).undone() } else { op(&charges[index]) };
        let results =
            try_join_all(takes.iter().map(|&index| store.run(move || op(index), timeout))).await?;
        takes.iter().zip(results).for_each(|(&index, outcome)| outcomes[index] = outcome);
        if !is_denied(charges, &outcomes) {
            break;
        }
    }
    Ok(outcomes)
}
