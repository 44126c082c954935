//! Ends one lease in a store, and settles its reservation.

use std::num::NonZeroU64;
use std::time::Duration;

use super::{Budget, Held};
use crate::policy::{Cost, Limit, Timestamp};
use crate::store::{Charge, Key, Lease, Outcome, Store, StoreError};

/// A lease that is to be ended.
#[derive(Clone, Debug)]
pub struct Ending {
    pub set: Key,
    /// Without one, the oldest lease of the set is ended.
    pub lease: Option<Lease>,
    pub budget: Budget,
    /// Without a real cost, the reservation stands.
    pub cost: Option<u64>,
}

/// What the store made of an [`Ending`].
#[derive(Clone, Debug)]
pub enum Ended {
    /// The store had no such lease, so nothing has changed.
    Unknown,
    /// The lease has ended, and no count needed to be corrected.
    Removed,
    /// The real cost has replaced the reservation on this counter.
    Settled(Key, Outcome),
}

impl Ending {
    pub fn new(Held { set, lease, budget }: Held, cost: Option<u64>) -> Self {
        Self { set, lease: Some(lease), budget, cost }
    }

    /// The lease is removed first, because only the one call that removes it may correct the count.
    /// It is therefore safe to run this again after an error.
    pub async fn run(
        &self,
        store: &Store,
        now: Timestamp,
        timeout: Duration,
    ) -> Result<Ended, StoreError> {
        let any = Limit::in_flight(Limit::MAX_LEASES);
        let end = Charge::observing(self.set.clone(), any, Cost::Refund(1));
        let ended = store.charge(&[Charge { lease: self.lease, ..end }], now, timeout).await?[0];
        if ended.over {
            return Ok(Ended::Unknown);
        }
        let lease = self.lease.unwrap_or(Lease {
            taken_at: Timestamp(now.0.saturating_sub(ended.reset_ms)),
            amount: ended.used as u32,
            timeout_ms: u32::MAX,
            secret: NonZeroU64::MIN,
        });
        // The replica that gave the lease may have had a clock that is a little ahead.
        let now = now.max(lease.taken_at);
        let Some(correction) = self.correction(lease, now) else { return Ok(Ended::Removed) };
        let outcome = store.charge(std::slice::from_ref(&correction), now, timeout).await?[0];
        Ok(Ended::Settled(correction.key, outcome))
    }

    /// A cost above the reservation is charged to the present. What was not used comes back only
    /// while the reservation is still counted, and has not expired.
    fn correction(&self, lease: Lease, now: Timestamp) -> Option<Charge> {
        let (cost, reserved) = (self.cost?, u64::from(lease.amount));
        let (key, limit) = self.set.counter_at(now)?;
        let most = limit.algorithm.max_amount();
        let Budget { amount, capacity } = self.budget;
        let limit = Limit { amount: amount.min(most), capacity: capacity.min(most), ..limit };
        let cost = if cost > reserved {
            Cost::Take(cost - reserved)
        } else if now < lease.expires_at() && limit.still_counts(lease.taken_at, now) {
            Cost::Refund(reserved - cost)
        } else {
            Cost::Refund(0)
        };
        Some(Charge { overdraft: true, lease: Some(lease), ..Charge::observing(key, limit, cost) })
    }
}
