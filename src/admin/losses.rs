//! Finds what the store has lost, when the feed of changes breaks off and all records are read again.
//!
//! A restart or a flush takes records away. A failover to a replica that was behind also undoes
//! the latest changes, so an older value or a deleted record may be back.

use std::collections::{BTreeSet, HashMap, VecDeque};

use crate::policy::Timestamp;
use crate::registry::Subject;
use crate::registry::records::{Records, allow_name, override_name};
use crate::store::Changes;

const MAX_RECENT_CHANGES: usize = 10_000;

/// The latest changes that came by the feed, oldest first.
#[derive(Default)]
pub struct RecentChanges(VecDeque<(String, Option<String>)>);

impl RecentChanges {
    pub fn add(&mut self, changes: &Changes) {
        for change in &changes.records {
            if self.0.len() == MAX_RECENT_CHANGES {
                self.0.pop_front();
            }
            self.0.push_back(change.clone());
        }
    }
}

/// What a replica held and the store no longer has. The registry counts runtime limits and quotas.
#[derive(Default)]
pub struct Losses {
    pub overrides: usize,
    pub allowlist: usize,
    /// How many records have another value than their latest change gave them, or were deleted
    /// and are back.
    pub undone: usize,
    /// The names of those records, and of any other that was set lately and is gone.
    pub names: BTreeSet<String>,
}

impl Losses {
    /// `all` must be a complete read. A record that has expired is no loss.
    pub fn find(held: &Records, recent: RecentChanges, all: &Changes, now: Timestamp) -> Self {
        let mut stored = HashMap::with_capacity(all.records.len());
        for (name, value) in &all.records {
            stored.insert(name.as_str(), value.as_deref());
        }
        let stored_value = |name: &str| stored.get(name).copied().flatten();

        let mut losses = Self::default();
        for entry in held.overrides.all().filter(|entry| entry.is_active(now)) {
            let name = override_name(&entry.record.id);
            if stored_value(&name).is_none() {
                losses.overrides += 1;
                losses.names.insert(name);
            }
        }
        for entry in held.allowlist.entries().filter(|entry| entry.is_active(now)) {
            let Ok(subject) = Subject::parse(entry.kind, &entry.identifier) else { continue };
            let name = allow_name(&subject);
            if stored_value(&name).is_none() {
                losses.allowlist += 1;
                losses.names.insert(name);
            }
        }

        let latest: HashMap<_, _> = recent.0.into_iter().collect();
        for (name, value) in latest {
            let stored = stored_value(&name);
            if stored != value.as_deref() {
                losses.undone += usize::from(stored.is_some());
                losses.names.insert(name);
            }
        }
        losses
    }
}
