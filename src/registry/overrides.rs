//! The overrides in force, indexed so that other traffic hardly pays for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::scope::{Scope, is_same_identity};
use crate::policy::{Entry, Limit, Rule, Step, Timestamp, ValueTest, format_range, parse_range};

/// A temporary limit for one identity, as it is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct OverrideRecord {
    pub id: String,
    pub entries: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub domain: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// It has this or `factor`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amount: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub factor: Option<f64>,
    pub expires_at: DateTime<Utc>,
    pub reason: String,
    pub created_at: DateTime<Utc>,
    /// The name of the token that made it.
    pub created_by: String,
}

/// An override in force.
pub struct Override {
    pub record: OverrideRecord,
    pub scope: Scope,
}

/// Every override, indexed by id, by entry value and by entry keys.
#[derive(Default)]
pub struct OverrideTable {
    by_id: BTreeMap<String, Arc<Override>>,
    /// Each override is indexed under one of its values: the one that had the fewest when it came.
    by_value: HashMap<Box<[u8]>, Vec<Arc<Override>>>,
    /// Overrides are grouped by the keys of their entries, and in a group by id.
    by_keys: HashMap<Vec<String>, BTreeMap<String, Arc<Override>>>,
}

impl Override {
    pub fn new(record: OverrideRecord) -> Self {
        let entries = record.entries.iter().map(|(key, value)| Entry::new(key, value)).collect();
        Self {
            scope: Scope { entries, domain: record.domain.clone(), rule: record.rule.clone() },
            record,
        }
    }

    pub fn is_active(&self, now: Timestamp) -> bool {
        self.record.expires_at.timestamp_millis() > now.0 as i64
    }

    fn keys(&self) -> Vec<String> {
        self.record.entries.keys().cloned().collect()
    }

    pub fn is_block(&self) -> bool {
        self.record.amount == Some(0) || self.record.factor == Some(0.0)
    }

    /// A bucket's burst keeps its proportion. Only a factor of zero blocks.
    pub fn apply(&self, limit: Limit) -> Limit {
        let most = limit.algorithm.max_amount();
        let scaled = |number: u64, factor: f64| {
            let exact = number as f64 * factor;
            (exact.round() as u64).clamp((exact > 0.0).into(), most)
        };
        let by_factor = scaled(limit.amount, self.record.factor.unwrap_or(1.0));
        let amount = self.record.amount.map_or(by_factor, |amount| amount.min(most));
        let capacity = if limit.capacity == limit.amount {
            amount
        } else {
            scaled(limit.capacity, amount as f64 / limit.amount as f64)
        };
        Limit { amount, capacity, ..limit }
    }

    /// Whether this one is used where both apply.
    pub fn wins_over(&self, other: &Self) -> bool {
        self.rank() > other.rank()
    }

    /// The most specific override wins, and of equally specific ones the newest.
    fn rank(&self) -> impl Ord {
        let Scope { entries, domain, rule } = &self.scope;
        let named = entries.len() + usize::from(domain.is_some()) + usize::from(rule.is_some());
        (named, self.record.created_at, &self.record.id)
    }
}

/// Gives a value as it is written, and also as a rule with ranges spells it.
fn spellings(value: &[u8]) -> impl Iterator<Item = Box<[u8]>> {
    let address =
        parse_range(value).map(format_range).filter(|address| address.as_bytes() != value);
    [value.into()].into_iter().chain(address.map(|address| address.into_bytes().into()))
}

impl OverrideTable {
    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = &Arc<Override>> {
        self.by_id.values()
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Override>> {
        self.by_id.get(id)
    }

    pub fn set(&mut self, id: &str, record: Option<OverrideRecord>) {
        let old = self.by_id.remove(id);
        let old_entries = old.iter().flat_map(|old| &old.scope.entries);
        for value in old_entries.flat_map(|entry| spellings(&entry.value)) {
            if let hashbrown::hash_map::Entry::Occupied(mut slot) = self.by_value.entry(value) {
                slot.get_mut().retain(|other| other.record.id != id);
                if slot.get().is_empty() {
                    slot.remove();
                }
            }
        }
        if let Some(old) = old
            && let hashbrown::hash_map::Entry::Occupied(mut group) = self.by_keys.entry(old.keys())
        {
            group.get_mut().remove(id);
            if group.get().is_empty() {
                group.remove();
            }
        }
        let Some(record) = record else { return };
        let new = Arc::new(Override::new(OverrideRecord { id: id.into(), ..record }));
        let bucket_size = |entry: &&Entry| self.by_value.get(&*entry.value).map_or(0, Vec::len);
        if let Some(entry) = new.scope.entries.iter().min_by_key(bucket_size) {
            for value in spellings(&entry.value) {
                self.by_value.entry(value).or_default().push(new.clone());
            }
        }
        self.by_keys.entry(new.keys()).or_default().insert(id.into(), new.clone());
        self.by_id.insert(id.into(), new);
    }

    /// Gives every override that can apply to a counter with these entries, and may give others too.
    /// `is_counted` says whether such a counter can have all of some keys.
    pub fn near(
        &self,
        entries: &[Entry],
        is_counted: impl Fn(&[String]) -> bool,
    ) -> Vec<Arc<Override>> {
        let mut found = Vec::new();
        // An override with no further key must agree on the value under which it is indexed.
        for value in entries.iter().flat_map(|entry| spellings(&entry.value)) {
            found.extend_from_slice(self.by_value.get(&value).map_or(&[], Vec::as_slice));
        }
        for (keys, group) in &self.by_keys {
            let is_further = |key: &String| entries.iter().all(|entry| entry.key != **key);
            if keys.iter().any(is_further) && is_counted(keys) {
                found.extend(group.values().cloned());
            }
        }
        found
    }

    /// The override for the counter that a rule keeps for these steps and entries.
    pub fn find<'e>(
        &self,
        domain: &str,
        rule: &Rule,
        bound: impl Iterator<Item = (&'e Step, &'e Entry)> + Clone,
        now: Timestamp,
    ) -> Option<&Override> {
        let keyed = bound.filter(|(step, _)| !step.is_shared());
        let candidates = keyed.clone().filter_map(|(step, entry)| match step.test {
            ValueTest::Ranges { .. } => {
                self.by_value.get(format_range(parse_range(&entry.value)?).as_bytes())
            }
            _ => self.by_value.get(&*entry.value),
        });
        let is_keyed_by = |wanted: &Entry| {
            keyed.clone().any(|(step, entry)| {
                entry.key == wanted.key && is_same_identity(step, &entry.value, &wanted.value)
            })
        };
        candidates
            .flatten()
            .filter(|candidate| {
                candidate.is_active(now)
                    && candidate.scope.entries.iter().all(is_keyed_by)
                    && candidate.scope.includes(domain, rule)
            })
            .max_by_key(|candidate| candidate.rank())
            .map(Arc::as_ref)
    }
}
