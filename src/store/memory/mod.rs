//! Counters in this process, under many locks so that every core can count at once.
//!
//! - A `shard` is one lock's worth of counters, which it packs into `pages`.
//! - `records` holds the admin records and their feed.
//! - `persistence` restores a `state_file`, and asks the `saver` thread to write it.
//! - `saved_touches` carries the order of eviction across a restart.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod pages;
mod persistence;
mod records;
mod saved_touches;
mod saver;
mod shard;
mod state_file;

use std::hash::RandomState;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Once, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use shard::{Entry, Shard, hash};
use smallvec::SmallVec;
use tracing::warn;

use super::algorithms::Counter;
use super::charge::{Charge, Outcome, Outcomes, Verb, is_denied};
use super::{Clock, FoundCounter, Key, Note, Selector};
use crate::policy::Timestamp;
use crate::timing::Throttle;

const MAX_SHARDS: usize = 1024;
/// A small store gets few shards, so that eviction still has many counters to choose from.
const MIN_SHARD_SIZE: usize = 4096;
/// Keys may take this many bytes for each counter that the store can hold, not counting the start
/// that they share. Past that, counters are evicted as if the store were full, so that the bound on
/// counters is a bound on memory too.
const KEY_BYTES_PER_COUNTER: usize = 128;
/// A very small store has room for long keys all the same.
const MIN_KEY_BYTES_PER_SHARD: usize = 256 << 10;
/// A request may read the clock just before a window ends and reach its counter just after.
const GRACE_MS: u64 = 500;

/// The store of a single replica. [`Store`](super::Store) describes most of its methods.
pub struct MemoryStore {
    shards: Box<[Mutex<Shard>]>,
    /// The hasher has a random key, because end users choose the values in the keys.
    hasher: RandomState,
    max_counters: usize,
    max_key_bytes_per_shard: usize,
    live: AtomicUsize,
    evicted: AtomicU64,
    records: Mutex<records::Records>,
    /// This is set if there is a state file.
    saver: OnceLock<SyncSender<saver::Save>>,
    failed_saves: AtomicU64,
    volatile_warning: Once,
}

impl MemoryStore {
    pub fn new(max_counters: usize) -> Self {
        let shards = (max_counters / MIN_SHARD_SIZE).clamp(1, MAX_SHARDS).next_power_of_two();
        Self {
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            hasher: RandomState::new(),
            max_counters,
            max_key_bytes_per_shard: (max_counters / shards)
                .saturating_mul(KEY_BYTES_PER_COUNTER)
                .max(MIN_KEY_BYTES_PER_SHARD),
            live: AtomicUsize::new(0),
            evicted: AtomicU64::new(0),
            records: Mutex::default(),
            saver: OnceLock::new(),
            failed_saves: AtomicU64::new(0),
            volatile_warning: Once::new(),
        }
    }

    /// Makes a store that sweeps itself every second for as long as it is in use, by the clock that its
    /// callers read.
    pub fn start(max_counters: usize, clock: Arc<Clock>) -> Arc<Self> {
        let store = Arc::new(Self::new(max_counters));
        let weak = Arc::downgrade(&store);
        tokio::spawn(async move {
            let mut reported = 0;
            let warning: Throttle = Throttle::default();
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                let Some(store) = weak.upgrade() else { return };
                if store.evictions() > reported && warning.is_due(Timestamp::now()) {
                    reported = store.evictions();
                    warn!(
                        "memory is full, so {reported} counters have been evicted and have started afresh; \
                         raise --max-counters"
                    );
                }
                let now = clock.now();
                let _ = tokio::task::spawn_blocking(move || store.sweep(now)).await;
            }
        });
        store
    }

    pub fn charge(&self, charges: &[Charge], now: Timestamp) -> Outcomes {
        let hashes: SmallVec<[u64; 4]> =
            charges.iter().map(|charge| hash(&self.hasher, charge.key.as_str())).collect();
        // All locks are held at once, and taken in one order so that no two requests deadlock.
        let mut shard_indexes: SmallVec<[usize; 4]> =
            hashes.iter().map(|hash| self.shard_index(*hash)).collect();
        shard_indexes.sort_unstable();
        shard_indexes.dedup();
        let mut shards: SmallVec<[MutexGuard<'_, Shard>; 4]> =
            shard_indexes.iter().map(|index| self.shards[*index].lock()).collect();

        let mut step = |index: usize, operation| {
            let wanted = self.shard_index(hashes[index]);
            let shard = &mut shards[shard_indexes.partition_point(|locked| *locked < wanted)];
            self.apply(shard, hashes[index], &charges[index], operation, now)
        };
        let mut outcomes: Outcomes = charges
            .iter()
            .enumerate()
            .map(|(index, charge)| step(index, charge.operation()))
            .collect();
        if charges.len() > 1 && is_denied(charges, &outcomes) {
            for (index, outcome) in outcomes.iter_mut().enumerate() {
                let (verb, cost) = charges[index].operation();
                if verb.is_conditional() && !outcome.over {
                    let expired = outcome.expired;
                    *outcome = Outcome { expired, ..step(index, (Verb::Refund, cost)) };
                }
            }
        }
        outcomes
    }

    /// This uses a hash's middle bits, since a shard's table uses the lowest and the highest.
    fn shard_index(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.shards.len() - 1)
    }

    /// Locks the key's shard, and returns it with the key's hash.
    fn lock_shard(&self, key: &str) -> (MutexGuard<'_, Shard>, u64) {
        let hash = hash(&self.hasher, key);
        (self.shards[self.shard_index(hash)].lock(), hash)
    }

    fn apply(
        &self,
        shard: &mut Shard,
        hash: u64,
        charge: &Charge,
        operation: (Verb, u64),
        now: Timestamp,
    ) -> Outcome {
        let key = charge.key.as_str();
        if let Some(entry) = shard.find(hash, key) {
            let (outcome, keep_until) =
                entry.counter.apply(operation, charge.lease, charge.limit, now);
            entry.touches = entry.touches.saturating_add(1);
            entry.expires = keep_until.map_or(entry.expires, expiry);
            shard.next_expiry = entry.expires.min(shard.next_expiry);
            return outcome;
        }
        let mut counter = Counter::new(charge.limit.algorithm);
        let (outcome, keep_until) = counter.apply(operation, charge.lease, charge.limit, now);
        if let Some(until) = keep_until {
            self.insert(shard, hash, key, Entry::new(counter, expiry(until)), now);
        }
        outcome
    }

    fn insert(&self, shard: &mut Shard, hash: u64, key: &str, entry: Entry, now: Timestamp) {
        let is_full = self.live.fetch_add(1, Relaxed) >= self.max_counters;
        if is_full || shard.key_bytes() >= self.max_key_bytes_per_shard {
            let mut freed = shard.sweep(seconds(now), &self.hasher);
            if freed == 0 {
                freed = shard.evict(&self.hasher);
                self.evicted.fetch_add(freed as u64, Relaxed);
            }
            self.live.fetch_sub(freed, Relaxed);
        }
        shard.insert(hash, key, entry, &self.hasher);
    }

    /// A note never costs a counter its place: it is evicted first, and a full store takes no new one.
    pub fn write_note(&self, note: &Note, now: Timestamp) {
        let key = note.key.as_str();
        let (mut shard, hash) = self.lock_shard(key);
        let expires = expiry(now.0 + note.lifetime_ms);
        let new = Entry { touches: 0, ..Entry::new(Counter::Fixed(note.value), expires) };
        shard.next_expiry = new.expires.min(shard.next_expiry);
        match shard.find(hash, key) {
            Some(old) => *old = new,
            None if self.live_counters() >= self.max_counters => {}
            None => self.insert(&mut shard, hash, key, new, now),
        }
    }

    pub fn read(&self, key: &Key) -> Option<FoundCounter> {
        let (mut shard, hash) = self.lock_shard(key.as_str());
        let counter = shard.find(hash, key.as_str())?.counter.clone();
        Some(FoundCounter { key: key.clone(), counter })
    }

    pub fn sweep(&self, now: Timestamp) {
        for shard in &self.shards {
            self.live.fetch_sub(shard.lock().sweep(seconds(now), &self.hasher), Relaxed);
        }
    }

    pub fn search(
        &self,
        selector: &Selector,
        deadline: Instant,
        mut visit: impl FnMut(FoundCounter),
    ) -> bool {
        for shard in &self.shards {
            // The counters are copied, so that they are not visited under the lock.
            let mut page = Vec::new();
            shard.lock().for_each(|key, entry| {
                if selector.matches(key) {
                    page.push(FoundCounter {
                        key: Key::stored(key),
                        counter: entry.counter.clone(),
                    });
                }
            });
            for found in page {
                visit(found);
            }
            // Where cores are few, a decision may be waiting for this one.
            std::thread::yield_now();
            if Instant::now() >= deadline {
                return false;
            }
        }
        true
    }

    pub fn delete(&self, keys: &[Key]) {
        for key in keys.iter().map(Key::as_str) {
            let (mut shard, hash) = self.lock_shard(key);
            if shard.remove(hash, key, &self.hasher) {
                self.live.fetch_sub(1, Relaxed);
            }
        }
    }

    /// Removes the selected counters, one shard at a time.
    pub fn clear(&self, selector: &Selector) {
        let cleared = self
            .shards
            .iter()
            .map(|shard| shard.lock().clear(&self.hasher, |key| selector.matches(key)))
            .sum();
        self.live.fetch_sub(cleared, Relaxed);
    }

    pub fn live_counters(&self) -> usize {
        self.live.load(Relaxed)
    }

    /// How many counters were dropped before their time to stay under the bound.
    pub fn evictions(&self) -> u64 {
        self.evicted.load(Relaxed)
    }

    /// How many times the state file could not be written.
    pub fn failed_saves(&self) -> u64 {
        self.failed_saves.load(Relaxed)
    }
}

fn seconds(time: Timestamp) -> u32 {
    u32::try_from(time.0 / 1000).unwrap_or(u32::MAX)
}

fn expiry(keep_until_ms: u64) -> u32 {
    seconds(Timestamp(keep_until_ms + GRACE_MS + 999))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{self, Algorithm, Cost, Limit, NO_RULE, Unit};

    #[test]
    fn long_keys_fill_the_store_before_its_count_is_reached() {
        let (store, now) = (MemoryStore::new(20_000), Timestamp(1_798_761_610_000));
        let limit = Limit::new(1, Unit::Day, Algorithm::FixedWindow);
        let charge = |user: &str| {
            let entries = vec![policy::Entry::new("user", format!("{user:x<64}")); 8];
            let key = Key::new("app", &NO_RULE, &entries, limit, now);
            store.charge(&[Charge::observing(key, limit, Cost::Take(1))], now)[0]
        };
        charge("spent");
        charge("spent");
        for user in 0..20_000 {
            charge(&user.to_string());
        }
        let live = store.live_counters();
        assert!((4000..=20_000 * KEY_BYTES_PER_COUNTER / 512).contains(&live), "{live}");
        assert!(charge("spent").over);

        store.clear(&Selector::default());
        assert!(store.shards.iter().all(|shard| shard.lock().key_bytes() == 0));
    }
}
