//! One lock's worth of counters, and how they expire or are evicted.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

use super::pages::Pages;
use crate::store::algorithms::Counter;

/// One hash chooses both a key's shard and its bucket in that shard's table.
pub fn hash(hasher: &RandomState, key: impl AsRef<[u8]>) -> u64 {
    hasher.hash_one(key.as_ref())
}

pub struct Entry {
    pub counter: Counter,
    /// The time is in Unix seconds, so that a shard is due for a sweep at most once a second.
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
    /// The indexes of the live entries. It holds only indexes, since half of a table can be empty.
    table: HashTable<u32>,
    entries: Pages<Entry>,
    /// How much text the keys of the live entries take.
    key_bytes: usize,
    /// Nothing here expires before this.
    pub next_expiry: u32,
}

impl Default for Shard {
    fn default() -> Self {
        Self {
            table: HashTable::new(),
            entries: Pages::default(),
            key_bytes: 0,
            next_expiry: u32::MAX,
        }
    }
}

impl Shard {
    pub fn key_bytes(&self) -> usize {
        self.key_bytes
    }

    pub fn find(&mut self, hash: u64, key: &str) -> Option<&mut Entry> {
        let index = self.table.find(hash, |index| self.entries.has_key(*index, key.as_bytes()))?;
        Some(self.entries.get_mut(*index))
    }

    pub fn for_each(&self, mut visit: impl FnMut(&str, &Entry)) {
        let buffer = &mut Vec::new();
        for &index in &self.table {
            visit(key_text(&self.entries, index, buffer), self.entries.get(index));
        }
    }

    pub fn insert(&mut self, hash: u64, key: &str, entry: Entry, hasher: &RandomState) {
        self.next_expiry = self.next_expiry.min(entry.expires);
        let index = self.entries.push(key.as_bytes(), entry);
        self.key_bytes += self.entries.key_bytes(index);
        self.table.insert_unique(hash, index, rehash(&self.entries, hasher));
    }

    /// Removes an entry, and returns whether it was there.
    pub fn remove(&mut self, hash: u64, key: &str, hasher: &RandomState) -> bool {
        let has_key = |index: &u32| self.entries.has_key(*index, key.as_bytes());
        let Ok(found) = self.table.find_entry(hash, has_key) else { return false };
        let (index, _) = found.remove();
        self.key_bytes -= self.entries.key_bytes(index);
        self.compact(hasher);
        true
    }

    /// Removes the entries with these keys, and returns how many.
    pub fn clear(&mut self, hasher: &RandomState, is_selected: impl Fn(&str) -> bool) -> usize {
        let buffer = &mut Vec::new();
        self.retain(hasher, |entries, index| !is_selected(key_text(entries, index, buffer)))
    }

    /// Removes the entries that have expired, and returns how many.
    pub fn sweep(&mut self, now: u32, hasher: &RandomState) -> usize {
        if self.next_expiry > now {
            return 0;
        }
        self.retain(hasher, |entries, index| entries.get(index).expires > now)
    }

    /// Removes the least used thirty-second, so that a flood of new keys pays for few scans and
    /// cannot wash out the counter of a heavy user.
    pub fn evict(&mut self, hasher: &RandomState) -> usize {
        let mut ranks: Vec<_> =
            self.table.iter().map(|index| rank(&self.entries, *index)).collect();
        if ranks.is_empty() {
            return 0;
        }
        let (below, &mut cutoff, _) = ranks.select_nth_unstable(self.table.len() / 32);
        // Many entries may have the cutoff's rank, and only this many of them are removed.
        let mut left_at_cutoff = 1 + below.iter().filter(|rank| **rank == cutoff).count();
        self.retain(hasher, |entries, index| {
            let rank = rank(entries, index);
            if rank == cutoff && left_at_cutoff > 0 {
                left_at_cutoff -= 1;
                return false;
            }
            rank >= cutoff
        })
    }

    fn retain(
        &mut self,
        hasher: &RandomState,
        mut keep: impl FnMut(&Pages<Entry>, u32) -> bool,
    ) -> usize {
        let before = self.table.len();
        self.next_expiry = u32::MAX;
        self.table.retain(|&mut index| {
            let is_kept = keep(&self.entries, index);
            if is_kept {
                self.next_expiry = self.next_expiry.min(self.entries.get(index).expires);
            } else {
                self.key_bytes -= self.entries.key_bytes(index);
            }
            is_kept
        });
        self.compact(hasher);
        before - self.table.len()
    }

    /// Frees the memory of removed entries, once they are a quarter of all.
    fn compact(&mut self, hasher: &RandomState) {
        let live = self.table.len();
        if self.entries.len() <= live + live / 3 {
            return;
        }
        let mut old = std::mem::take(&mut self.entries);
        let buffer = &mut Vec::new();
        self.key_bytes = 0;
        for index in &mut self.table {
            let entry = std::mem::replace(old.get_mut(*index), Entry::new(Counter::Fixed(0), 0));
            *index = self.entries.push(old.key(*index, buffer), entry);
            self.key_bytes += self.entries.key_bytes(*index);
        }
        if live < self.table.capacity() / 8 {
            self.table.shrink_to(live * 2, rehash(&self.entries, hasher));
        }
    }
}

fn rehash(entries: &Pages<Entry>, hasher: &RandomState) -> impl Fn(&u32) -> u64 {
    |index| hash(hasher, entries.key(*index, &mut Vec::new()))
}

fn key_text<'a>(entries: &Pages<Entry>, index: u32, buffer: &'a mut Vec<u8>) -> &'a str {
    str::from_utf8(entries.key(index, buffer)).unwrap_or_default()
}

/// The entries with the lowest ranks are evicted first.
fn rank(entries: &Pages<Entry>, index: u32) -> (u32, u32) {
    let entry = entries.get(index);
    (entry.touches, entry.expires)
}
