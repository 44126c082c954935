//! Leases, and the set in which one counter keeps them.
//!
//! `redis/commands/leases.lua` is the same set, and the store tests hold the two to equal answers.

use std::collections::VecDeque;
use std::num::NonZeroU64;

use super::algorithms::Applied;
use super::charge::{Outcome, Verb};
use crate::policy::{Limit, Timestamp};

/// A set outlives its last lease by this much. So a late cost still finds its reservation, and the
/// next request still finds out that leases have expired.
const KEEP_MS: u64 = 3_600_000;
/// A set remembers this many reservations that have expired.
const MAX_EXPIRED: usize = 1000;
/// One request removes at most this many expired leases, so that none holds up the store.
const MAX_SWEPT: usize = 100;
/// Nobody knows when a request will end, so a caller without a slot is told to wait this long.
pub const RETRY_MS: u64 = 1000;

/// A slot among the requests in flight, or a reservation on a budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lease {
    pub taken_at: Timestamp,
    /// How much is reserved. A slot reserves nothing.
    pub amount: u32,
    pub timeout_ms: u32,
    /// Only the caller that was given the lease knows this, so no other can end it.
    pub secret: NonZeroU64,
}

impl Lease {
    const VERSION: u8 = 1;
    pub const BYTES: usize = 23;

    pub fn expires_at(&self) -> Timestamp {
        Timestamp(self.taken_at.0 + u64::from(self.timeout_ms))
    }

    /// Returns the stored form: the version, and then the fields in their order. They are
    /// big-endian, so that Redis sorts leases as [`Ord`] does. The time has six bytes.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [Self::VERSION; Self::BYTES];
        bytes[1..7].copy_from_slice(&self.taken_at.0.to_be_bytes()[2..]);
        bytes[7..11].copy_from_slice(&self.amount.to_be_bytes());
        bytes[11..15].copy_from_slice(&self.timeout_ms.to_be_bytes());
        bytes[15..].copy_from_slice(&self.secret.get().to_be_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        if bytes.len() != Self::BYTES || bytes[0] != Self::VERSION {
            return None;
        }
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        Some(Self {
            taken_at: Timestamp(number(&bytes[1..7])),
            amount: number(&bytes[7..11]) as u32,
            timeout_ms: number(&bytes[11..15]) as u32,
            secret: NonZeroU64::new(number(&bytes[15..]))?,
        })
    }

    fn order(&self) -> (Timestamp, Self) {
        (self.expires_at(), *self)
    }
}

/// The leases of one counter.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LeaseSet {
    /// The first to expire comes first. Some may have expired and not been swept yet.
    leases: VecDeque<Lease>,
    /// These reservations have been charged as they stood, and their real costs may still come.
    expired: VecDeque<Lease>,
}

impl LeaseSet {
    /// The leases must be in the order in which they expire.
    pub fn of(leases: impl IntoIterator<Item = Lease>) -> Self {
        Self { leases: leases.into_iter().collect(), expired: VecDeque::new() }
    }

    /// Returns the leases that have neither ended nor expired, oldest first.
    pub fn open(&self, now: Timestamp) -> impl ExactSizeIterator<Item = &Lease> {
        self.leases.range(self.first_open(now)..)
    }

    pub fn apply(
        &mut self,
        verb: Verb,
        lease: Option<Lease>,
        limit: Limit,
        now: Timestamp,
    ) -> Applied {
        let mut outcome = Outcome { reset_ms: RETRY_MS, ..Outcome::default() };
        let mut has_changed = false;
        match (verb, lease) {
            (Verb::End, _) => {
                let ended = match lease {
                    Some(lease) => self.remove(&lease),
                    None => self.leases.remove(self.first_open(now)),
                };
                return (Outcome::of_end(ended, now), ended.map(|_| self.keep_until(now)));
            }
            (Verb::Refund, Some(lease)) => has_changed = self.remove(&lease).is_some(),
            (Verb::Take, Some(lease)) => {
                outcome.expired = self.sweep(now);
                outcome.over = self.open(now).len() as u64 >= limit.capacity;
                if !outcome.over {
                    let index = self.leases.partition_point(|other| other.order() < lease.order());
                    self.leases.insert(index, lease);
                    has_changed = true;
                }
            }
            _ => outcome.over = self.open(now).len() as u64 >= limit.capacity,
        }
        outcome.used = self.open(now).len() as u64;
        (outcome, has_changed.then(|| self.keep_until(now)))
    }

    fn first_open(&self, now: Timestamp) -> usize {
        self.leases.partition_point(|lease| lease.expires_at() <= now)
    }

    fn remove(&mut self, lease: &Lease) -> Option<Lease> {
        match self.leases.binary_search_by_key(&lease.order(), Lease::order) {
            Ok(index) => self.leases.remove(index),
            Err(_) => self.expired.remove(self.expired.binary_search(lease).ok()?),
        }
    }

    /// Removes leases that have expired, and returns how many.
    fn sweep(&mut self, now: Timestamp) -> u8 {
        let count = self.first_open(now).min(MAX_SWEPT);
        for lease in self.leases.drain(..count).filter(|lease| lease.amount > 0) {
            self.expired.insert(self.expired.partition_point(|other| *other < lease), lease);
        }
        self.expired.drain(..self.expired.len().saturating_sub(MAX_EXPIRED));
        count as u8
    }

    fn keep_until(&self, now: Timestamp) -> u64 {
        match self.leases.back().or(self.expired.back()) {
            Some(last) => last.expires_at().0 + KEEP_MS,
            None => now.0,
        }
    }
}
