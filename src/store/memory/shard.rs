//! One lock's worth of counters, and how they are let go.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::counter::Counter;

/// Small, because half of a hash table's slots can be empty.
pub struct Entry {
    pub state: Box<State>,
    /// In Unix seconds, so that a shard is due for a sweep at most once a second.
    pub expires: u32,
    /// How many requests reached it, for choosing what to evict.
    pub touches: u32,
}

pub struct State {
    /// A usual key is inline, so that finding a counter follows one pointer.
    pub key: SmallVec<[u8; 56]>,
    pub counter: Counter,
}

impl Entry {
    pub fn new(key: &str, counter: Counter, expires: u32) -> Self {
        Self { state: Box::new(State { key: key.as_bytes().into(), counter }), expires, touches: 1 }
    }

    pub fn key(&self) -> &str {
        str::from_utf8(&self.state.key).unwrap_or_default()
    }
}

pub struct Shard {
    pub entries: HashTable<Entry>,
    /// Nothing here expires before this.
    pub next_expiry: u32,
}

impl Default for Shard {
    fn default() -> Self {
        Self { entries: HashTable::new(), next_expiry: u32::MAX }
    }
}

impl Shard {
    pub fn insert(&mut self, hash: u64, entry: Entry, hasher: &RandomState) {
        self.next_expiry = self.next_expiry.min(entry.expires);
        self.entries.insert_unique(hash, entry, |entry| hasher.hash_one(entry.key()));
    }

    /// Removes the entries that `keep` refuses, and says how many.
    pub fn retain(&mut self, hasher: &RandomState, mut keep: impl FnMut(&Entry) -> bool) -> usize {
        let before = self.entries.len();
        self.next_expiry = u32::MAX;
        self.entries.retain(|entry| {
            let kept = keep(entry);
            if kept {
                self.next_expiry = self.next_expiry.min(entry.expires);
            }
            kept
        });
        if self.entries.len() < self.entries.capacity() / 8 {
            self.entries.shrink_to(self.entries.len() * 2, |entry| hasher.hash_one(entry.key()));
        }
        before - self.entries.len()
    }

    pub fn sweep(&mut self, now: u32, hasher: &RandomState) -> usize {
        if self.next_expiry > now {
            return 0;
        }
        self.retain(hasher, |entry| entry.expires > now)
    }

    /// Removes the least used thirty-second, so that a flood of new keys pays for few scans and
    /// cannot wash out the counter of a heavy user.
    pub fn evict(&mut self, hasher: &RandomState) -> usize {
        let mut ranks: Vec<_> = self.entries.iter().map(rank).collect();
        if ranks.is_empty() {
            return 0;
        }
        let (below, &mut last, _) = ranks.select_nth_unstable(self.entries.len() / 32);
        let mut ties = 1 + below.iter().filter(|rank| **rank == last).count();
        self.retain(hasher, |entry| {
            let is_tie = rank(entry) == last && ties > 0;
            ties -= usize::from(is_tie);
            rank(entry) >= last && !is_tie
        })
    }
}

fn rank(entry: &Entry) -> (u32, u32) {
    (entry.touches, entry.expires)
}
