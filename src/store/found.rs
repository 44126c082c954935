//! A counter that a search has found.

use super::algorithms::Counter;
use super::charge::{MAX_COUNT, Outcome, Verb};
use super::lease::LeaseSet;
use super::{Key, Lease};
use crate::policy::{Limit, Timestamp};

/// A copy of a counter, with its key.
pub struct FoundCounter {
    pub key: Key,
    pub(super) counter: Counter,
}

impl FoundCounter {
    /// Returns what a check, which costs nothing, would be told.
    pub fn usage(&self, limit: Limit, now: Timestamp) -> Outcome {
        self.counter.clone().apply((Verb::Check, 1), None, limit, now).0
    }

    /// Returns how much this set's open reservations hold of what their counter has counted. One
    /// that was taken in an earlier window holds nothing of this one.
    pub fn held(&self, limit: Limit, now: Timestamp) -> u64 {
        let Counter::Leases(leases) = &self.counter else { return 0 };
        let current = leases.open(now).filter(|lease| limit.still_counts(lease.taken_at, now));
        current.map(|lease| u64::from(lease.amount)).sum()
    }

    /// The count of a fixed window, or the value of a note.
    pub fn count(&self) -> Option<u64> {
        if let Counter::Fixed(count) = self.counter { Some(count) } else { None }
    }

    /// Decodes the members of a set that `leases.lua` wrote. Redis keeps no empty set.
    pub(super) fn decode_leases(key: &str, members: &[Vec<u8>]) -> Option<Self> {
        let leases = LeaseSet::of(members.iter().filter_map(|member| Lease::from_bytes(member)));
        let counter = Counter::Leases(Box::new(leases));
        (!members.is_empty()).then(|| Self { key: Key::stored(key), counter })
    }

    /// Decodes a value that `charge.lua` wrote. Any other value gives `None`.
    pub(super) fn decode(key: &str, value: &[u8]) -> Option<Self> {
        let number = |bytes: &[u8]| Some(f64::from_le_bytes(bytes.try_into().ok()?));
        let slot = |bytes: &[u8; 12]| {
            Some((number(&bytes[..8])? as u64, u32::from_le_bytes(bytes[8..].try_into().ok()?)))
        };
        let counter = match key.as_bytes().get(1)? {
            b'f' => Counter::Fixed(
                MAX_COUNT.min(str::from_utf8(value).ok()?.parse::<f64>().ok()? as u64),
            ),
            b's' => Counter::Sliding(
                value.get(4..)?.as_chunks().0.iter().map(slot).collect::<Option<_>>()?,
            ),
            b'b' => Counter::Bucket {
                debt: number(value.get(..8)?)?,
                at: number(value.get(8..)?)? as u64,
            },
            _ => return None,
        };
        counter.is_valid_for(key).then(|| Self { key: Key::stored(key), counter })
    }
}
