//! Counters in this process, under many locks so that every core can count at once.

mod counter;
mod durable;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod pages;
mod records;
mod saver;
mod shard;
mod state_file;

use std::hash::RandomState;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Once, OnceLock};
use std::time::{Duration, Instant};

pub(super) use counter::Counter;
use parking_lot::{Mutex, MutexGuard};
use shard::{Entry, Shard, hash};
use smallvec::SmallVec;
use tracing::warn;

use super::charge::{Charge, Outcome, Outcomes, Verb, is_denied};
use super::{Clock, Found, Key, Note, Selector};
use crate::policy::Timestamp;
use crate::timing::Throttle;

const MAX_SHARDS: usize = 1024;
/// A small store gets few shards, so that eviction still has many counters to choose from.
const MIN_SHARD_SIZE: usize = 4096;
/// A request may read the clock just before a window ends and reach its counter just after.
const GRACE_MS: u64 = 500;

pub struct MemoryStore {
    shards: Box<[Mutex<Shard>]>,
    /// Keyed at random, because end users choose the values in the keys.
    hasher: RandomState,
    max_counters: usize,
    live: AtomicUsize,
    evicted: AtomicU64,
    records: Mutex<records::Records>,
    /// Set where there is a state file.
    saver: OnceLock<SyncSender<saver::Save>>,
    warned: Once,
}

impl MemoryStore {
    pub fn new(max_counters: usize) -> Self {
        let shards = (max_counters / MIN_SHARD_SIZE).clamp(1, MAX_SHARDS).next_power_of_two();
        Self {
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            hasher: RandomState::new(),
            max_counters,
            live: AtomicUsize::new(0),
            evicted: AtomicU64::new(0),
            records: Mutex::default(),
            saver: OnceLock::new(),
            warned: Once::new(),
        }
    }

    /// A store that sweeps itself every second for as long as it is in use, by the clock that its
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
        let mut places: SmallVec<[usize; 4]> =
            hashes.iter().map(|hash| self.place(*hash)).collect();
        places.sort_unstable();
        places.dedup();
        let mut shards: SmallVec<[MutexGuard<'_, Shard>; 4]> =
            places.iter().map(|place| self.shards[*place].lock()).collect();

        let mut step = |index: usize, (verb, cost)| {
            let shard =
                &mut shards[places.partition_point(|place| *place < self.place(hashes[index]))];
            self.step(shard, hashes[index], &charges[index], verb, cost, now)
        };
        let mut outcomes: Outcomes =
            charges.iter().enumerate().map(|(index, charge)| step(index, charge.step())).collect();
        if charges.len() > 1 && is_denied(charges, &outcomes) {
            for (index, outcome) in outcomes.iter_mut().enumerate() {
                if let ((Verb::Take, cost), false) = (charges[index].step(), outcome.over) {
                    *outcome = step(index, (Verb::Refund, cost));
                }
            }
        }
        outcomes
    }

    /// The table itself uses a hash's lowest and highest bits.
    fn place(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.shards.len() - 1)
    }

    /// With the key's hash.
    fn shard_of(&self, key: &str) -> (MutexGuard<'_, Shard>, u64) {
        let hash = hash(&self.hasher, key);
        (self.shards[self.place(hash)].lock(), hash)
    }

    fn step(
        &self,
        shard: &mut Shard,
        hash: u64,
        charge: &Charge,
        verb: Verb,
        cost: u64,
        now: Timestamp,
    ) -> Outcome {
        let key = charge.key.as_str();
        if let Some(entry) = shard.find(hash, key) {
            let (outcome, keep_until) = entry.counter.step(verb, cost, charge.limit, now);
            entry.touches = entry.touches.saturating_add(1);
            entry.expires = keep_until.map_or(entry.expires, expiry);
            shard.next_expiry = entry.expires.min(shard.next_expiry);
            return outcome;
        }
        let mut counter = Counter::new(charge.limit.algorithm);
        let (outcome, keep_until) = counter.step(verb, cost, charge.limit, now);
        if let Some(until) = keep_until {
            self.insert(shard, hash, key, Entry::new(counter, expiry(until)), now);
        }
        outcome
    }

    fn insert(&self, shard: &mut Shard, hash: u64, key: &str, entry: Entry, now: Timestamp) {
        if self.live.fetch_add(1, Relaxed) >= self.max_counters {
            let mut freed = shard.sweep(seconds(now), &self.hasher);
            if freed == 0 {
                freed = shard.evict(&self.hasher);
                self.evicted.fetch_add(freed as u64, Relaxed);
            }
            self.live.fetch_sub(freed, Relaxed);
        }
        shard.insert(hash, key, entry, &self.hasher);
    }

    pub fn write_note(&self, note: &Note, now: Timestamp) {
        let key = note.key.as_str();
        let (mut shard, hash) = self.shard_of(key);
        let new = Entry::new(Counter::Fixed(note.value), expiry(now.0 + note.lifetime_ms));
        shard.next_expiry = new.expires.min(shard.next_expiry);
        match shard.find(hash, key) {
            Some(old) => *old = Entry { touches: old.touches.saturating_add(1), ..new },
            None => self.insert(&mut shard, hash, key, new, now),
        }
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
        mut take: impl FnMut(Found),
    ) -> bool {
        self.shards.iter().all(|shard| {
            let mut page = Vec::new();
            shard.lock().each(|key, entry| {
                if selector.matches(key) {
                    page.push(Found { key: Key::stored(key), counter: entry.counter.clone() });
                }
            });
            page.into_iter().for_each(&mut take);
            // Where cores are few, a decision may be waiting for this one.
            std::thread::yield_now();
            Instant::now() < deadline
        })
    }

    pub fn delete(&self, keys: &[Key]) {
        for key in keys.iter().map(Key::as_str) {
            let (mut shard, hash) = self.shard_of(key);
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
}

fn seconds(time: Timestamp) -> u32 {
    u32::try_from(time.0 / 1000).unwrap_or(u32::MAX)
}

fn expiry(keep_until_ms: u64) -> u32 {
    seconds(Timestamp(keep_until_ms + GRACE_MS + 999))
}
