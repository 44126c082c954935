//! One lock's worth of counters, and how they are let go.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

use super::counter::Counter;
use super::pages::Pages;

/// What the table and its shard are chosen by.
pub fn hash(hasher: &RandomState, key: impl AsRef<[u8]>) -> u64 {
    hasher.hash_one(key.as_ref())
}

pub struct Entry {
    pub counter: Counter,
    /// In Unix seconds, so that a shard is due for a sweep at most once a second.
    pub expires: u32,
    /// How many requests reached it, for choosing what to evict.
    pub touches: u32,
}

impl Entry {
    pub fn new(counter: Counter, expires: u32) -> Self {
        Self { counter, expires, touches: 1 }
    }
}

pub struct Shard {
    /// The places of the live entries. Half of a table can be empty, so it holds no more.
    index: HashTable<u32>,
    entries: Pages<Entry>,
    /// Nothing here expires before this.
    pub next_expiry: u32,
}

impl Default for Shard {
    fn default() -> Self {
        Self { index: HashTable::new(), entries: Pages::default(), next_expiry: u32::MAX }
    }
}

impl Shard {
    pub fn find(&mut self, hash: u64, key: &str) -> Option<&mut Entry> {
        let place = self.index.find(hash, |place| self.entries.has_key(*place, key.as_bytes()))?;
        Some(self.entries.get_mut(*place))
    }

    pub fn each(&self, mut visit: impl FnMut(&str, &Entry)) {
        let buffer = &mut Vec::new();
        for &place in &self.index {
            visit(text(&self.entries, place, buffer), self.entries.get(place));
        }
    }

    pub fn insert(&mut self, hash: u64, key: &str, entry: Entry, hasher: &RandomState) {
        self.next_expiry = self.next_expiry.min(entry.expires);
        let place = self.entries.push(key.as_bytes(), entry);
        self.index.insert_unique(hash, place, rehash(&self.entries, hasher));
    }

    /// Says whether it was there.
    pub fn remove(&mut self, hash: u64, key: &str, hasher: &RandomState) -> bool {
        let is_it = |place: &u32| self.entries.has_key(*place, key.as_bytes());
        let Ok(found) = self.index.find_entry(hash, is_it) else { return false };
        found.remove();
        self.pack(hasher);
        true
    }

    /// Removes the entries with these keys, and says how many.
    pub fn clear(&mut self, hasher: &RandomState, is_selected: impl Fn(&str) -> bool) -> usize {
        let buffer = &mut Vec::new();
        self.retain(hasher, |entries, place| !is_selected(text(entries, place, buffer)))
    }

    pub fn sweep(&mut self, now: u32, hasher: &RandomState) -> usize {
        if self.next_expiry > now {
            return 0;
        }
        self.retain(hasher, |entries, place| entries.get(place).expires > now)
    }

    /// Removes the least used thirty-second, so that a flood of new keys pays for few scans and
    /// cannot wash out the counter of a heavy user.
    pub fn evict(&mut self, hasher: &RandomState) -> usize {
        let mut ranks: Vec<_> =
            self.index.iter().map(|place| rank(&self.entries, *place)).collect();
        if ranks.is_empty() {
            return 0;
        }
        let (below, &mut last, _) = ranks.select_nth_unstable(self.index.len() / 32);
        let mut ties = 1 + below.iter().filter(|rank| **rank == last).count();
        self.retain(hasher, |entries, place| {
            let is_tie = rank(entries, place) == last && ties > 0;
            ties -= usize::from(is_tie);
            rank(entries, place) >= last && !is_tie
        })
    }

    fn retain(
        &mut self,
        hasher: &RandomState,
        mut keep: impl FnMut(&Pages<Entry>, u32) -> bool,
    ) -> usize {
        let before = self.index.len();
        self.next_expiry = u32::MAX;
        self.index.retain(|&mut place| {
            let is_kept = keep(&self.entries, place);
            if is_kept {
                self.next_expiry = self.next_expiry.min(self.entries.get(place).expires);
            }
            is_kept
        });
        self.pack(hasher);
        before - self.index.len()
    }

    /// Wins back the room of removed entries, once they are a quarter of all.
    fn pack(&mut self, hasher: &RandomState) {
        let live = self.index.len();
        if self.entries.len() <= live + live / 3 {
            return;
        }
        let (mut old, buffer) = (std::mem::take(&mut self.entries), &mut Vec::new());
        for place in &mut self.index {
            let entry = std::mem::replace(old.get_mut(*place), Entry::new(Counter::Fixed(0), 0));
            *place = self.entries.push(old.key(*place, buffer), entry);
        }
        if live < self.index.capacity() / 8 {
            self.index.shrink_to(live * 2, rehash(&self.entries, hasher));
        }
    }
}

fn rehash(entries: &Pages<Entry>, hasher: &RandomState) -> impl Fn(&u32) -> u64 {
    |place| hash(hasher, entries.key(*place, &mut Vec::new()))
}

fn text<'a>(entries: &Pages<Entry>, place: u32, buffer: &'a mut Vec<u8>) -> &'a str {
    str::from_utf8(entries.key(place, buffer)).unwrap_or_default()
}

fn rank(entries: &Pages<Entry>, place: u32) -> (u32, u32) {
    let entry = entries.get(place);
    (entry.touches, entry.expires)
}
