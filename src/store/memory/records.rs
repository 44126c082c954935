//! Admin records in memory.

use std::collections::{BTreeMap, VecDeque};

use crate::store::records::{Changes, Cursor, FEED_LENGTH, Write};

pub type Values = BTreeMap<String, String>;

#[derive(Default)]
pub struct Records {
    pub values: Values,
    /// The names of the records that changed last.
    feed: VecDeque<String>,
    /// How many changes there have ever been.
    change_count: usize,
}

/// Applies a write, and returns whether there was such a record.
pub fn apply(values: &mut Values, write: &Write) -> bool {
    let existing = values.get(&write.name);
    if write.only_if.is_some() && existing != write.only_if.as_ref() {
        return false;
    }
    match &write.value {
        Some(value) => values.insert(write.name.clone(), value.clone()).is_some(),
        None => values.remove(&write.name).is_some(),
    }
}

impl Records {
    pub fn write(&mut self, write: Write) -> bool {
        let existed = apply(&mut self.values, &write);
        if self.feed.len() == FEED_LENGTH {
            self.feed.pop_front();
        }
        self.feed.push_back(write.name);
        self.change_count += 1;
        existed
    }

    pub fn changes(&self, since: &Cursor) -> Changes {
        let seen = since.0.as_ref().and_then(|count| count.parse::<usize>().ok());
        let unseen = seen
            .and_then(|seen| self.change_count.checked_sub(seen))
            .filter(|unseen| *unseen <= self.feed.len());
        let current = |name: &String| (name.clone(), self.values.get(name).cloned());
        let records = match unseen {
            Some(unseen) => self.feed.range(self.feed.len() - unseen..).map(current).collect(),
            None => self.values.keys().map(current).collect(),
        };
        Changes {
            complete: unseen.is_none(),
            records,
            cursor: Cursor(Some(self.change_count.to_string())),
        }
    }
}
