//! Remembers which counters' breaches are already known, in fixed space and with no lock.
//!
//! It may forget. That only costs a round trip to the store, which decides whether to announce.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::policy::Timestamp;

const WAYS: usize = 8;
const BUCKETS: usize = 1 << 14;

/// Each slot holds the upper half of a counter's hash, and until when in Unix seconds.
pub struct Seen(Box<[[AtomicU64; WAYS]]>);

impl Default for Seen {
    fn default() -> Self {
        Self((0..BUCKETS).map(|_| Default::default()).collect())
    }
}

impl Seen {
    pub fn has(&self, counter: u64, now: Timestamp) -> bool {
        let is_live =
            |slot: u64| slot >> 32 == counter >> 32 && u64::from(slot as u32) > now.0 / 1000;
        self.bucket(counter).iter().any(|slot| is_live(slot.load(Relaxed)))
    }

    pub fn set(&self, counter: u64, until: Timestamp) {
        let rank = |slot: &&AtomicU64| {
            (slot.load(Relaxed) >> 32 != counter >> 32, slot.load(Relaxed) as u32)
        };
        if let Some(slot) = self.bucket(counter).iter().min_by_key(rank) {
            slot.store(counter >> 32 << 32 | (until.0 / 1000).min(u32::MAX.into()), Relaxed);
        }
    }

    fn bucket(&self, counter: u64) -> &[AtomicU64; WAYS] {
        &self.0[counter as usize % BUCKETS]
    }
}
