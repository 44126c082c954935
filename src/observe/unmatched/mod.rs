//! The shapes of descriptors that match no rule: their domain and keys, and never their values.
//!
//! A decision only counts. `nearest` compares a shape with all the rules, and does so only when
//! someone asks.

mod nearest;

use std::cmp::Reverse;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use chrono::{DateTime, Utc};
use hashbrown::{DefaultHashBuilder, HashMap};
use nearest::RuleIndex;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::warn;
use utoipa::ToSchema;

use crate::policy::{Entry, Policy, SafeText, Secrets, Timestamp};
use crate::store::Store;

const MAX_SHAPES: usize = 500;
/// In a full table, a shape that has not come for this long makes way.
const QUIET_SECONDS: u64 = 600;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

/// A bounded table of the shapes that have matched no rule.
#[derive(Default)]
pub struct Unmatched {
    table: RwLock<Table>,
    hasher: DefaultHashBuilder,
    unlisted: AtomicU64,
    changed: Notify,
}

#[derive(Default)]
struct Table {
    /// The key is a hash of the whole text, of which a shape keeps only what may be shown.
    shapes: HashMap<u64, Arc<Tally>>,
    /// This is weak, so that it keeps no rules alive and yet no later policy has its address.
    policy: Weak<Policy>,
    /// This goes up with each change of policy.
    generation: u64,
}

struct Shape {
    domain: SafeText,
    keys: Vec<SafeText>,
    is_set: bool,
}

struct Tally {
    shape: Shape,
    count: AtomicU64,
    /// When it last matched no rule, in Unix seconds, and under which policy.
    second: AtomicU64,
    generation: AtomicU64,
    is_warned_of: AtomicBool,
}

/// A descriptor that matched no rule, without its scope entry and set marker.
pub struct Miss<'a> {
    pub domain: &'a [u8],
    pub entries: &'a [Entry],
    pub is_set: bool,
}

/// The answer to `GET /admin/unmatched`.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct UnmatchedShapes {
    /// Most frequent first.
    pub shapes: Vec<UnmatchedShape>,
    /// Whether the table has no room for another shape.
    pub full: bool,
    /// Descriptors that found no room for their shape.
    pub unlisted: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct UnmatchedShape {
    pub domain: String,
    pub keys: Vec<String>,
    pub count: u64,
    /// The rule of that domain whose keys are most like these, if any is.
    #[schema(required)]
    pub nearest: Option<String>,
    /// Why it misses that rule, or all of them.
    pub reason: String,
    pub last_seen: DateTime<Utc>,
}

impl Table {
    fn is_for(&self, policy: &Arc<Policy>) -> bool {
        self.policy.as_ptr() == Arc::as_ptr(policy)
    }

    fn follow(&mut self, policy: &Arc<Policy>) {
        if !self.is_for(policy) {
            self.policy = Arc::downgrade(policy);
            self.generation += 1;
        }
    }
}

impl Tally {
    fn add(&self, generation: u64, now: Timestamp) {
        self.count.fetch_add(1, Relaxed);
        self.second.store(now.0 / 1000, Relaxed);
        self.generation.store(generation, Relaxed);
    }
}

impl Unmatched {
    pub fn add(&self, miss: &Miss<'_>, policy: &Arc<Policy>, secrets: &Secrets, now: Timestamp) {
        let mut hasher = self.hasher.build_hasher();
        (miss.domain, miss.is_set).hash(&mut hasher);
        for entry in miss.entries {
            entry.key.hash(&mut hasher);
        }
        let id = hasher.finish();

        let table = self.table.read();
        match table.shapes.get(&id) {
            _ if !table.is_for(policy) => {}
            Some(tally) => return tally.add(table.generation, now),
            None if table.shapes.len() >= MAX_SHAPES => return self.count_unlisted(),
            None => {}
        }
        drop(table);

        let key = |entry| SafeText::public(secrets.hide_entry(entry, miss.entries).0);
        let new = Arc::new(Tally {
            shape: Shape {
                domain: SafeText::public(miss.domain),
                keys: miss.entries.iter().map(key).collect(),
                is_set: miss.is_set,
            },
            count: 0.into(),
            second: 0.into(),
            generation: 0.into(),
            is_warned_of: false.into(),
        });
        let mut table = self.table.write();
        table.follow(policy);
        if table.shapes.len() >= MAX_SHAPES && !table.shapes.contains_key(&id) {
            return self.count_unlisted();
        }
        let generation = table.generation;
        table.shapes.entry(id).or_insert(new).add(generation, now);
        self.changed.notify_one();
    }

    fn count_unlisted(&self) {
        self.unlisted.fetch_add(1, Relaxed);
        self.changed.notify_one();
    }

    /// The shapes that still hold, most frequent first, each with its count.
    ///
    /// With no values, there is no telling whether a new rule with a shape's keys takes it. So such
    /// a shape is forgotten, and comes back with the next descriptor that misses.
    fn review(&self, rules: &mut RuleIndex<'_>, now: Timestamp) -> Vec<(u64, Arc<Tally>)> {
        let (shapes, generation) = {
            let mut table = self.table.write();
            table.follow(rules.policy);
            (table.shapes.clone(), table.generation)
        };
        let is_full = shapes.len() >= MAX_SHAPES;
        let mut kept = Vec::new();
        for (id, tally) in shapes {
            let is_quiet = is_full && tally.second.load(Relaxed) + QUIET_SECONDS <= now.0 / 1000;
            if is_quiet
                || tally.generation.load(Relaxed) < generation && rules.may_take(&tally.shape)
            {
                self.table.write().shapes.remove(&id);
            } else {
                kept.push((tally.count.load(Relaxed), tally));
            }
        }
        kept.sort_by_cached_key(|(count, tally)| {
            let Shape { domain, keys, .. } = &tally.shape;
            (Reverse(*count), domain.to_string(), SafeText::join(keys.clone(), ",").to_string())
        });
        kept
    }

    fn list(&self, rules: &mut RuleIndex<'_>, now: Timestamp) -> UnmatchedShapes {
        let kept = self.review(rules, now);
        let full = kept.len() >= MAX_SHAPES;
        let describe = |(count, tally): (u64, Arc<Tally>)| {
            let (nearest, reason) = rules.nearest(&tally.shape);
            let last_seen = Timestamp(tally.second.load(Relaxed) * 1000).to_utc();
            UnmatchedShape {
                domain: tally.shape.domain.to_string(),
                keys: tally.shape.keys.iter().map(SafeText::to_string).collect(),
                count,
                nearest: nearest.as_ref().map(SafeText::to_string),
                reason: reason.into(),
                last_seen,
            }
        };
        let shapes = kept.into_iter().map(describe).collect();
        UnmatchedShapes { shapes, full, unlisted: self.unlisted.load(Relaxed) }
    }

    /// Names the most frequent of the shapes that are new since the last time.
    fn warning(&self, rules: &mut RuleIndex<'_>, now: Timestamp) -> Option<String> {
        let kept = self.review(rules, now);
        // An unknown domain has a warning of its own, and other values are how a rule for one plan or
        // one network lets the rest pass.
        let mut new = kept.iter().map(|(_, tally)| tally).filter(|tally| {
            rules.has_domain(&tally.shape)
                && !tally.is_warned_of.swap(true, Relaxed)
                && !rules.has_keys(&tally.shape)
        });
        let shape = &new.next()?.shape;
        let more = new.count();
        let keys: Vec<&str> = shape.keys.iter().map(|key| &**key).collect();
        let mut text = format!(
            "descriptors with the keys {keys:?} match no rule of domain {:?}",
            &*shape.domain
        );
        text += &match rules.nearest(shape) {
            (Some(rule), reason) => format!("; the nearest is `{rule}`, but {reason}"),
            (None, reason) => format!("; {reason}"),
        };
        if more > 0 {
            text += &format!("; /admin/unmatched has this and {more} more that are new");
        }
        if kept.len() >= MAX_SHAPES {
            text += "; the table of shapes is full";
        }
        Some(text)
    }

    /// This reads all the rules of each shape's domain, so it is not for a thread that decides.
    pub fn shapes(
        &self,
        policy: &Arc<Policy>,
        secrets: &Secrets,
        now: Timestamp,
    ) -> UnmatchedShapes {
        self.list(&mut RuleIndex::new(policy, secrets), now)
    }

    /// Warns of new shapes until the process ends.
    pub async fn keep_warning(
        self: Arc<Self>,
        policy: Arc<ArcSwap<Policy>>,
        secrets: Arc<Secrets>,
        store: Store,
    ) {
        loop {
            self.changed.notified().await;
            let (this, policy, secrets, now) =
                (self.clone(), policy.load_full(), secrets.clone(), store.now());
            let warning = move || this.warning(&mut RuleIndex::new(&policy, &secrets), now);
            if let Ok(Some(text)) = tokio::task::spawn_blocking(warning).await {
                warn!("{text}");
            }
            tokio::time::sleep(BETWEEN_WARNINGS).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::policy;

    #[test]
    fn a_full_table_says_so_warns_once_and_lets_quiet_shapes_make_way() {
        let config = "domain: app\ndescriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 1}}]";
        let (policy, secrets) = (Arc::new(policy(config)), Secrets::default());
        let (table, mut rules) = (Unmatched::default(), RuleIndex::new(&policy, &secrets));
        let add = |key: &str, now| {
            let miss = Miss { domain: b"app", entries: &[Entry::new(key, "")], is_set: false };
            table.add(&miss, &policy, &secrets, now);
        };
        let (start, later) = (Timestamp(0), Timestamp(QUIET_SECONDS * 1000));
        (0..MAX_SHAPES + 7).for_each(|number| add(&format!("{number:0<1000}{number}"), start));
        let all = table.list(&mut rules, start);
        assert_eq!((all.shapes.len(), all.full, all.unlisted), (MAX_SHAPES, true, 7));
        assert!(all.shapes.iter().all(|shape| shape.keys[0].len() < 300));
        let warning = table.warning(&mut rules, start).unwrap();
        assert!(
            warning.ends_with("499 more that are new; the table of shapes is full"),
            "{warning}"
        );
        assert_eq!(table.warning(&mut rules, start), None);

        add(&"0".repeat(1001), later);
        assert_eq!(table.warning(&mut rules, later), None);
        add("usr", later);
        let all = table.list(&mut rules, later);
        assert_eq!((all.shapes.len(), all.full), (2, false));
        assert_eq!(all.shapes[1].nearest.as_deref(), Some("user"));
    }
}
