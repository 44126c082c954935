//! One lock's worth of counters, and how they are let go.
//!
//! Counters lie side by side, and so do their keys. An allocation for each, and a table whose empty
//! slots are as wide as a counter, would take half as much memory again.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

use hashbrown::HashTable;

use super::counter::Counter;

/// The expiry of an entry that has left the index.
const REMOVED: u32 = 0;

pub struct Entry {
    /// Its place in [`Shard::keys`].
    key: Range<u32>,
    pub counter: Counter,
    /// In Unix seconds, so that a shard is due for a sweep at most once a second.
    pub expires: u32,
    /// How many requests reached it, for choosing what to evict.
    pub touches: u32,
}

impl Entry {
    fn span(&self) -> Range<usize> {
        self.key.start as usize..self.key.end as usize
    }
}

pub struct Shard {
    /// Places in `entries`.
    index: HashTable<u32>,
    entries: Vec<Entry>,
    /// In the order of `entries`. With 1,024 shards, no machine has the memory to pass 4 GiB in each.
    keys: Vec<u8>,
    /// Nothing here expires before this.
    pub next_expiry: u32,
}

impl Default for Shard {
    fn default() -> Self {
        Self { index: HashTable::new(), entries: vec![], keys: vec![], next_expiry: u32::MAX }
    }
}

impl Shard {
    pub fn find(&mut self, hash: u64, key: &str) -> Option<&mut Entry> {
        let Self { index, entries, keys, .. } = self;
        let is_it = |place: &u32| keys[entries[*place as usize].span()] == *key.as_bytes();
        let place = *index.find(hash, is_it)?;
        Some(&mut entries[place as usize])
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Entry)> {
        let live = self.entries.iter().filter(|entry| entry.expires != REMOVED);
        live.map(|entry| (text(&self.keys, entry), entry))
    }

    /// Says whether it was there. Its room is won back at the next sweep.
    pub fn remove(&mut self, hash: u64, key: &str) -> bool {
        let Self { index, entries, keys, next_expiry } = self;
        let is_it = |place: &u32| text(keys, &entries[*place as usize]) == key;
        let Ok(found) = index.find_entry(hash, is_it) else { return false };
        (entries[found.remove().0 as usize].expires, *next_expiry) = (REMOVED, REMOVED);
        true
    }

    pub fn insert(&mut self, key: &str, counter: Counter, expires: u32, hasher: &RandomState) {
        let Self { index, entries, keys, next_expiry } = self;
        *next_expiry = expires.min(*next_expiry);
        make_room(keys, key.len());
        make_room(entries, 1);
        let (start, place) = (keys.len() as u32, entries.len() as u32);
        keys.extend(key.as_bytes());
        entries.push(Entry { key: start..keys.len() as u32, counter, expires, touches: 1 });
        let hash = |place: &u32| hasher.hash_one(text(keys, &entries[*place as usize]));
        index.insert_unique(hash(&place), place, hash);
    }

    /// Removes the entries that `keep` refuses, and says how many. It is given each one's key.
    pub fn retain(
        &mut self,
        hasher: &RandomState,
        mut keep: impl FnMut(&str, &Entry) -> bool,
    ) -> usize {
        let Self { index, entries, keys, next_expiry } = self;
        let (mut moves, mut count, mut end) = (Vec::with_capacity(entries.len()), 0, 0);
        *next_expiry = u32::MAX;
        entries.retain_mut(|entry| {
            let is_kept = entry.expires != REMOVED && keep(text(keys, entry), entry);
            moves.push(is_kept.then_some(count));
            if is_kept {
                keys.copy_within(entry.span(), end as usize);
                entry.key = end..end + entry.key.len() as u32;
                (count, end) = (count + 1, entry.key.end);
                *next_expiry = entry.expires.min(*next_expiry);
            }
            is_kept
        });
        keys.truncate(end as usize);
        let before = index.len();
        index.retain(|place| moves[*place as usize].map(|moved| *place = moved).is_some());

        if entries.len() < entries.capacity() / 4 {
            entries.shrink_to(entries.len() * 2);
            keys.shrink_to(keys.len() * 2);
            let hash = |place: &u32| hasher.hash_one(text(keys, &entries[*place as usize]));
            index.shrink_to(entries.len() * 2, hash);
        }
        before - entries.len()
    }

    pub fn sweep(&mut self, now: u32, hasher: &RandomState) -> usize {
        if self.next_expiry > now {
            return 0;
        }
        self.retain(hasher, |_, entry| entry.expires > now)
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
        self.retain(hasher, |_, entry| {
            let is_tie = rank(entry) == last && ties > 0;
            ties -= usize::from(is_tie);
            rank(entry) >= last && !is_tie
        })
    }
}

fn rank(entry: &Entry) -> (u32, u32) {
    (entry.touches, entry.expires)
}

fn text<'a>(keys: &'a [u8], entry: &Entry) -> &'a str {
    str::from_utf8(&keys[entry.span()]).unwrap_or_default()
}

/// Grows by an eighth, where a `Vec` by itself would double.
fn make_room<T>(items: &mut Vec<T>, more: usize) {
    if items.capacity() - items.len() < more {
        items.reserve_exact((items.len() / 8).max(more * 8));
    }
}
