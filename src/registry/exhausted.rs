//! The counters that this replica has seen exhausted, so that they still deny when the store cannot
//! answer.
//!
//! The table has a fixed number of buckets, and a key's hash chooses one. Each bucket has a tag for
//! each of its entries, which is read without a lock. So a counter that is within its limit costs one
//! hash and one read, and nothing at all until some counter has been exhausted.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::policy::{Algorithm, Cost, Limit, Timestamp};
use crate::store::{Charge, Key, Outcome, Selector};

const BUCKETS: usize = 8192;
const BUCKET_SIZE: usize = 8;
/// A longer key is known only by its hash, which bounds the table's memory at about 24 MiB.
const MAX_KEY_BYTES: usize = 256;

/// Remembers which costs do not fit in which counters, and until when.
#[derive(Default)]
pub struct ExhaustedCounters {
    /// This is allocated at the first denial.
    table: OnceLock<Table>,
}

struct Table {
    /// The hasher has a random seed, because end users choose the values in the keys.
    hasher: hashbrown::DefaultHashBuilder,
    /// These are apart from the buckets, so that all of them fit in the processor's cache.
    tags: Box<[[AtomicU16; BUCKET_SIZE]]>,
    buckets: Box<[Mutex<Vec<Entry>>]>,
}

struct Entry {
    hash: u64,
    key: Option<Key>,
    /// The entry says nothing of any other limit, such as one that a reload or an override brings.
    limit: Limit,
    used: u64,
    /// This cost and any larger one do not fit before `until`.
    cost: u64,
    until: Timestamp,
}

impl ExhaustedCounters {
    /// Records the store's answer that this charge did not fit.
    pub fn remember(&self, charge: &Charge, outcome: Outcome, now: Timestamp) {
        let Some(denied_cost) = cost_to_fit(charge) else { return };
        let remaining = charge.limit.capacity.saturating_sub(outcome.used);
        // A fixed window frees nothing before it ends, so the answer holds for smaller costs too. In
        // the other algorithms, a smaller cost fits at an earlier time, which the answer does not give.
        let cost = match charge.limit.algorithm {
            Algorithm::FixedWindow => remaining + 1,
            _ => denied_cost,
        };
        let until = Timestamp(now.0.saturating_add(outcome.reset_ms));

        let table = self.table.get_or_init(Table::new);
        let hash = table.hasher.hash_one(&charge.key);
        table.change(bucket_index(hash), |bucket| {
            let Some(old) = bucket.iter_mut().find(|entry| entry.is_for(hash, &charge.key)) else {
                let key = (charge.key.as_str().len() <= MAX_KEY_BYTES).then(|| charge.key.clone());
                let new = Entry { hash, key, limit: charge.limit, used: outcome.used, cost, until };
                return insert(bucket, new, now);
            };
            let still_holds = old.limit == charge.limit && old.until > now && old.cost > remaining;
            if !still_holds || cost <= old.cost {
                (old.limit, old.used) = (charge.limit, outcome.used);
                (old.cost, old.until) = (cost, until);
            }
        });
    }

    /// Records a charge that fitted, if it left no room for another.
    pub fn remember_if_spent(&self, charge: &Charge, outcome: Outcome, now: Timestamp) {
        let limit = charge.limit;
        if outcome.used < limit.capacity || !matches!(charge.cost, Cost::Take(_)) {
            return;
        }
        // A bucket's answer says when it is full again, and its first token comes earlier.
        let mut reset_ms = outcome.reset_ms;
        if limit.algorithm == Algorithm::TokenBucket {
            let others = limit.capacity.saturating_sub(1).saturating_mul(limit.period.millis());
            reset_ms =
                reset_ms.saturating_sub(others.div_ceil(limit.amount.max(1)).saturating_add(1));
        }
        let next = Charge { cost: Cost::Take(1), ..charge.clone() };
        self.remember(&next, Outcome { reset_ms, ..outcome }, now);
    }

    /// Returns what the store would answer, if this charge is known not to fit.
    pub fn outcome(&self, charge: &Charge, now: Timestamp) -> Option<Outcome> {
        let cost = cost_to_fit(charge)?;
        let (table, hash) = self.table_with(&charge.key)?;
        let bucket = table.buckets[bucket_index(hash)].lock();
        let entry = bucket.iter().find(|entry| entry.is_for(hash, &charge.key))?;
        if entry.limit != charge.limit || cost < entry.cost || entry.until <= now {
            return None;
        }
        Some(Outcome::new(true, entry.used, entry.until.0 - now.0))
    }

    pub fn forget(&self, key: &Key) {
        let Some((table, hash)) = self.table_with(key) else { return };
        table.change(bucket_index(hash), |bucket| bucket.retain(|entry| !entry.is_for(hash, key)));
    }

    /// Forgets the selected counters, and those whose keys were too long to keep and so might be.
    pub fn forget_selected(&self, selector: &Selector) {
        let Some(table) = self.table.get() else { return };
        let is_kept =
            |entry: &Entry| entry.key.as_ref().is_some_and(|key| !selector.matches(key.as_str()));
        for index in 0..BUCKETS {
            table.change(index, |bucket| bucket.retain(is_kept));
        }
    }

    /// Returns the table and the key's hash, unless the tags show that the key has no entry.
    fn table_with(&self, key: &Key) -> Option<(&Table, u64)> {
        let table = self.table.get()?;
        let hash = table.hasher.hash_one(key);
        let tags = &table.tags[bucket_index(hash)];
        tags.iter().any(|stored| stored.load(Relaxed) == tag(hash)).then_some((table, hash))
    }
}

impl Table {
    fn new() -> Self {
        Self {
            hasher: Default::default(),
            tags: (0..BUCKETS).map(|_| Default::default()).collect(),
            buckets: (0..BUCKETS).map(|_| Mutex::default()).collect(),
        }
    }

    /// Changes a bucket, and brings its tags up to date.
    fn change(&self, index: usize, change: impl FnOnce(&mut Vec<Entry>)) {
        let mut bucket = self.buckets[index].lock();
        change(&mut bucket);
        for (position, stored) in self.tags[index].iter().enumerate() {
            let tag = bucket.get(position).map_or(0, |entry| tag(entry.hash));
            // A write that changes nothing would still take the cache line from the other cores.
            if stored.load(Relaxed) != tag {
                stored.store(tag, Relaxed);
            }
        }
    }
}

impl Entry {
    fn is_for(&self, hash: u64, key: &Key) -> bool {
        self.hash == hash && self.key.as_ref().is_none_or(|own| own == key)
    }
}

/// In a full bucket, an entry gives way only to one that will last more than twice as long. Other
/// newcomers take turns in the last position, so a flood of them displaces only its own kind.
fn insert(bucket: &mut Vec<Entry>, new: Entry, now: Timestamp) {
    let time_left = |entry: &Entry| entry.until.0.saturating_sub(now.0);
    bucket.retain(|entry| time_left(entry) > 0);
    if bucket.len() < BUCKET_SIZE {
        return bucket.push(new);
    }
    let last = BUCKET_SIZE - 1;
    let shortest = (0..last).min_by_key(|&position| time_left(&bucket[position])).unwrap_or(last);
    let outlasts_it = time_left(&new) / 2 > time_left(&bucket[shortest]);
    bucket[if outlasts_it { shortest } else { last }] = new;
}

/// A check is over when a cost of 1 would be. A refund is never over.
fn cost_to_fit(charge: &Charge) -> Option<u64> {
    match charge.cost {
        Cost::Take(cost) => Some(cost),
        Cost::Check => Some(1),
        Cost::Refund(_) => None,
    }
}

fn bucket_index(hash: u64) -> usize {
    hash as usize % BUCKETS
}

/// No tag is 0, which marks an empty position.
fn tag(hash: u64) -> u16 {
    ((hash >> 48) as u16).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{self, NO_RULE, Unit};
    use crate::store::MemoryStore;

    const NOW: Timestamp = Timestamp(1_798_761_610_000);

    fn charge(user: &str, limit: Limit, cost: u64, now: Timestamp) -> Charge {
        let key = Key::new("app", &NO_RULE, &[policy::Entry::new("user", user)], limit, now);
        Charge::observing(key, limit, Cost::Take(cost))
    }

    #[test]
    fn it_never_denies_a_cost_that_the_store_would_take() {
        let mut random = fastrand::Rng::with_seed(24);
        for algorithm in Algorithm::ALL {
            let (store, exhausted) = (MemoryStore::new(100), ExhaustedCounters::default());
            let (limit, mut now, mut known) = (Limit::new(20, Unit::Minute, algorithm), NOW, 0);
            for _ in 0..20_000 {
                now.0 += random.u64(..2000);
                let mut charge = charge("ann", limit, [1, 1, 2, 7, 50][random.usize(..5)], now);
                charge.overdraft = random.u8(..50) == 0;
                let remembered = exhausted.outcome(&charge, now);
                let outcome = store.charge(std::slice::from_ref(&charge), now)[0];
                assert!(remembered.is_none() || outcome.over, "{charge:?}");
                known += usize::from(remembered.is_some());
                if outcome.over {
                    exhausted.remember(&charge, outcome, now);
                } else {
                    exhausted.forget(&charge.key);
                    exhausted.remember_if_spent(&charge, outcome, now);
                }
            }
            assert!(known > 2000, "{algorithm:?}: {known}");
        }
    }

    #[test]
    fn the_call_that_takes_the_last_unit_is_enough() {
        for algorithm in Algorithm::ALL {
            let (store, exhausted) = (MemoryStore::new(100), ExhaustedCounters::default());
            let charge = charge("ann", Limit::new(3, Unit::Hour, algorithm), 1, NOW);
            let is_known = [(); 3].map(|()| {
                let outcome = store.charge(std::slice::from_ref(&charge), NOW)[0];
                exhausted.remember_if_spent(&charge, outcome, NOW);
                exhausted.outcome(&charge, Timestamp(NOW.0 + 600_000)).is_some()
            });
            assert_eq!(is_known, [false, false, true], "{algorithm:?}");
        }
    }

    #[test]
    fn a_flood_is_bounded_and_leaves_the_entries_that_were_there() {
        let exhausted = ExhaustedCounters::default();
        let limit = Limit::new(1, Unit::Day, Algorithm::SlidingWindow);
        let deny = |user: &str, reset_ms| {
            let outcome = Outcome::new(true, 1, reset_ms);
            exhausted.remember(&charge(user, limit, 1, NOW), outcome, NOW);
        };
        let is_known = |user: &str| exhausted.outcome(&charge(user, limit, 1, NOW), NOW).is_some();
        let spent: Vec<String> = (0..100).map(|number| format!("spent{number}")).collect();
        for user in &spent {
            deny(user, 80_000_000);
        }
        for number in 0..200_000 {
            deny(&number.to_string(), 86_400_000);
        }
        assert!(spent.iter().all(|user| is_known(user)));
        let buckets = &exhausted.table.get().unwrap().buckets;
        assert!(buckets.iter().all(|bucket| bucket.lock().len() <= BUCKET_SIZE));

        deny("newcomer", 1000);
        assert!(is_known("newcomer"));
        deny("monthly", 2_000_000_000);
        for number in 200_000..250_000 {
            deny(&number.to_string(), 86_400_000);
        }
        assert!(is_known("monthly"));
    }
}
