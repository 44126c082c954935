//! Keeps in the state file how many requests reached each counter. Eviction goes by that number, so
//! without it a flood after a restart would evict the spent quotas first.
//!
//! The number is usually the counter's usage, and is then not written. Otherwise it is in a row of its
//! own after the counter's. That row has the form of an expired counter, so earlier releases skip it.

use super::shard::Entry;
use super::state_file::Row;
use crate::store::Key;
use crate::store::algorithms::Counter;

/// No counter has this key. Its `f` makes it valid for a fixed window's value.
const TOUCHES_KEY: &str = "-f";

/// Adds the rows that stand for one entry.
pub fn push_rows(rows: &mut Vec<Row>, key: &str, entry: &Entry) {
    rows.push((key.into(), entry.counter.clone(), entry.expires));
    if entry.touches != usage(key, &entry.counter) {
        rows.push((TOUCHES_KEY.into(), Counter::Fixed(entry.touches.into()), 0));
    }
}

/// Returns the entries that the rows stand for, with their keys.
pub fn entries(rows: Vec<Row>) -> impl Iterator<Item = (Box<str>, Entry)> {
    let mut rows = rows.into_iter().peekable();
    std::iter::from_fn(move || {
        let (key, counter, expires) = rows.next()?;
        let touches = match rows.next_if(|(key, ..)| **key == *TOUCHES_KEY) {
            Some((key, touches, _)) => usage(&key, &touches),
            None => usage(&key, &counter),
        };
        Some((key, Entry { counter, expires, touches }))
    })
}

fn usage(key: &str, counter: &Counter) -> u32 {
    let used = match counter {
        Counter::Fixed(used) => *used,
        Counter::Sliding(slots) => slots.iter().map(|(_, hits)| u64::from(*hits)).sum(),
        Counter::Bucket { debt, .. } => {
            let period = Key::stored(key).period();
            period.map_or(1, |period| (debt / period.millis() as f64).ceil() as u64)
        }
        Counter::Leases(_) => 0,
    };
    used.try_into().unwrap_or(u32::MAX)
}
