//! Leases: slots among the requests in flight, and reservations on budgets.
//!
//! A reservation is counted on its budget's counter at once, and recorded in a set beside it. So one
//! that is never ended has already been charged, and ending one only corrects the count.
//!
//! - `id` is what the caller is given, and returns in a later call.
//! - `end_call` finds out which leases such a call ends, and at what costs.
//! - `ending` ends one lease in a store, and settles its reservation.
//! - `ender` sees to it that leases end although the caller hangs up or the store fails.

mod end_call;
mod ender;
mod ending;
mod id;

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU64;
use std::sync::LazyLock;

pub use end_call::{EndResult, EndedLease, end_leases, may_end_leases};
pub use ender::{Ender, Unanswered};
pub use id::encode as encode_id;

use crate::policy::{Cost, Limit, Timestamp};
use crate::store::{Charge, Companion, Key, Lease};

/// A lease, with all that it takes to end it on any replica and under any policy.
#[derive(Clone, Debug, PartialEq)]
pub struct Held {
    /// The key of the set that has the lease.
    pub set: Key,
    pub lease: Lease,
    pub budget: Budget,
}

/// The numbers of a reservation's limit that its key does not give. A bucket refills by them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Budget {
    pub amount: u64,
    pub capacity: u64,
}

impl Held {
    /// Returns the lease that this charge takes, if it takes one.
    pub fn of(charge: &Charge) -> Option<Self> {
        let lease = charge.lease.filter(|_| charge.key.companion_kind().is_none())?;
        if charge.limit.is_in_flight() {
            return Some(Self { set: charge.key.clone(), lease, budget: Budget::default() });
        }
        let set = charge.key.companion(Companion::Reservations);
        Some(Self { set, lease, budget: Budget::of(charge.limit) })
    }
}

impl Budget {
    fn of(limit: Limit) -> Self {
        Self { amount: limit.amount, capacity: limit.capacity }
    }
}

pub fn new_lease(limit: Limit, now: Timestamp) -> Lease {
    // The keyed hash keeps a caller from working out other secrets from those that it was given.
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let secret = NonZeroU64::MIN | HASHER.hash_one(fastrand::u64(..));
    Lease { taken_at: now, amount: limit.reserve, timeout_ms: limit.lease_timeout_ms, secret }
}

/// Returns the charge that records the reservation of this one.
pub fn reservation_record(charge: &Charge) -> Charge {
    let key = charge.key.companion(Companion::Reservations);
    let record = Charge::observing(key, Limit::in_flight(Limit::MAX_LEASES), Cost::Take(1));
    Charge { role: charge.role, lease: charge.lease, ..record }
}
