//! A counter that a search has found.

use super::Key;
use super::algorithms::Counter;
use super::charge::{MAX_COUNT, Outcome, Verb};
use crate::policy::{Limit, Timestamp};

/// A copy of a counter, with its key.
pub struct FoundCounter {
    pub key: Key,
    pub(super) counter: Counter,
}

impl FoundCounter {
    /// Returns what a check, which costs nothing, would be told.
    pub fn usage(&self, limit: Limit, now: Timestamp) -> Outcome {
        self.counter.clone().apply(Verb::Check, 1, limit, now).0
    }

    /// The count of a fixed window, or the value of a note.
    pub fn count(&self) -> Option<u64> {
        if let Counter::Fixed(count) = self.counter { Some(count) } else { None }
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
