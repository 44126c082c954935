//! Watches how full Redis is, and names the rule that fills it.
//!
//! The rule is found by sampling Redis's keys when a warning is due, so a decision pays nothing.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::time::sleep;
use tracing::warn;

use super::selection::RulesInForce;
use crate::policy::{Policy, Rule, RuleKind, SafeText, Secrets};
use crate::registry::{Registry, Scope};
use crate::store::redis::{MemoryMeter, MemoryUse};
use crate::store::{Key, Store, StoreError};
use crate::timing::Throttle;

const READING_INTERVAL: Duration = Duration::from_secs(5);
const NEARLY_FULL_PERCENT: u64 = 90;
/// Redis refuses a write before it is quite full, and its clients' buffers come and go.
const FULL_PERCENT: u64 = 98;
/// A counter is new if it is in the second of two samples that are this far apart, and not in the first.
const SAMPLE_GAP: Duration = Duration::from_secs(2);
/// Fewer new counters than this prove nothing, and a Redis that refuses writes has none.
const MIN_NEW_COUNTERS: usize = 10;

/// Keeps the latest readings of Redis's memory, and warns when it runs out.
pub struct MemoryWatch {
    store: Store,
    registry: Arc<Registry>,
    secrets: Arc<Secrets>,
    latest: Mutex<Vec<MemoryUse>>,
    nearly_full_warning: Throttle,
    full_warning: Throttle,
    eviction_warning: Throttle,
}

impl MemoryWatch {
    pub fn new(store: Store, registry: Arc<Registry>, secrets: Arc<Secrets>) -> Self {
        Self {
            store,
            registry,
            secrets,
            latest: Mutex::default(),
            nearly_full_warning: Throttle::default(),
            full_warning: Throttle::default(),
            eviction_warning: Throttle::default(),
        }
    }

    /// Returns the latest reading of each node. Of a proxy's shards it returns the fullest.
    pub fn readings(&self) -> Vec<MemoryUse> {
        let mut readings = self.latest.lock().clone();
        readings.sort_by_key(|reading| (reading.name.clone(), u64::MAX - percent_full(reading)));
        readings.dedup_by(|one, other| one.name == other.name);
        readings
    }

    /// Takes readings for as long as the server runs.
    pub async fn run(self: Arc<Self>, policy: Arc<ArcSwap<Policy>>) {
        let Store::Redis(redis) = &self.store else { return };
        let mut meter = redis.memory_meter();
        loop {
            let readings = meter.read().await;
            let earlier = std::mem::replace(&mut *self.latest.lock(), readings.clone());
            for reading in &readings {
                let has_evicted = earlier.iter().any(|earlier| {
                    earlier.run_id == reading.run_id && earlier.evicted_keys < reading.evicted_keys
                });
                let Some(trouble) = self.warning_due(reading, has_evicted) else { continue };
                let cause = match self.find_cause(&meter, reading, &policy).await {
                    Ok(cause) => cause,
                    Err(error) => format!("its keys cannot be sampled: {error}"),
                };
                let MemoryUse { name, used_bytes, max_bytes, .. } = reading;
                warn!(node = %name, used_bytes, max_bytes, "{trouble}; {cause}");
            }
            sleep(READING_INTERVAL).await;
        }
    }

    fn warning_due(&self, reading: &MemoryUse, has_evicted: bool) -> Option<&'static str> {
        let (throttle, trouble) = match percent_full(reading) {
            _ if has_evicted => {
                (&self.eviction_warning, "Redis is full and evicts counters, which start afresh")
            }
            FULL_PERCENT.. => {
                (&self.full_warning, "Redis is full, so it must evict counters or refuse to count")
            }
            NEARLY_FULL_PERCENT.. => (&self.nearly_full_warning, "Redis is nearly full"),
            _ => return None,
        };
        throttle.is_due(self.store.now()).then_some(trouble)
    }

    /// Names the rule that makes the most new counters, or else the one that has made the most.
    async fn find_cause(
        &self,
        meter: &MemoryMeter,
        server: &MemoryUse,
        policy: &ArcSwap<Policy>,
    ) -> Result<String, StoreError> {
        let first: HashSet<Key> = meter.sample(server).await?.into_iter().collect();
        sleep(SAMPLE_GAP).await;
        let second = meter.sample(server).await?;

        let rules = self.rules_by_shape(policy.load_full());
        let now = self.store.now();
        let mut all = Vec::new();
        let mut new = Vec::new();
        for key in &second {
            // A ban or a set of reservations takes room too, and may outlast its counter by far.
            let counter = key.counter_at(now).map(|(counter, _)| counter);
            let shape = counter.as_ref().unwrap_or(key).shape_under_any_limit();
            let Some(rule) = rules.get(&shape) else { continue };
            all.push(rule.as_str());
            if !first.contains(key) {
                new.push(rule.as_str());
            }
        }
        let (counters, verb) = if new.len() >= MIN_NEW_COUNTERS {
            (new, "makes the most new counters")
        } else {
            (all, "has made the most counters")
        };
        Ok(match most_frequent(&counters) {
            Some((rule, count)) => {
                format!("{rule} {verb}, {count} of {} in a sample", counters.len())
            }
            None => "a sample of its keys has no counter of a rule in force".into(),
        })
    }

    /// Describes each rule, under what the keys of its counters have in common.
    fn rules_by_shape(&self, policy: Arc<Policy>) -> HashMap<String, String> {
        let in_force = RulesInForce::new(policy, &self.registry, &Scope::default());
        let mut rules = HashMap::new();
        for (domain, rule) in in_force.each() {
            let name = SafeText::public(&*domain.name);
            rules
                .entry(Key::rule_shape_under_any_limit(&domain.name, rule))
                .or_insert_with(|| format!("the rule `{}` in {name}", self.secrets.title(rule)));
            let ruleless = Rule { kind: RuleKind::CallerLimit, ..Rule::default() };
            rules
                .entry(Key::rule_shape_under_any_limit(&domain.name, &ruleless))
                .or_insert_with(|| format!("a caller's own `limit` in {name}"));
        }
        rules
    }
}

/// A Redis without `maxmemory` is never full.
fn percent_full(reading: &MemoryUse) -> u64 {
    reading.used_bytes.saturating_mul(100).checked_div(reading.max_bytes).unwrap_or(0)
}

fn most_frequent<'a>(items: &[&'a str]) -> Option<(&'a str, usize)> {
    let mut counts = HashMap::new();
    for item in items {
        *counts.entry(*item).or_insert(0) += 1;
    }
    counts.into_iter().max_by_key(|(_, count)| *count)
}
