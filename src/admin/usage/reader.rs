//! Reads the live counters of some rules: directly where their keys are known, and else by a search.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;

use super::report::CounterUsage;
use crate::admin::Modes;
use crate::admin::selection::{LimitedRule, Selection};
use crate::admin::warnings::is_exempt;
use crate::policy::{Cost, Entry, Limit, RuleKind, Step, Timestamp, text};
use crate::registry::{Registry, Scope, is_same_identity};
use crate::store::{Charge, Key, Outcome, Store, StoreError};

pub const PAGE: usize = 256;
pub const SEARCH_TIME: Duration = Duration::from_secs(10);

/// One live counter, as one rule sees it.
pub struct LiveCounter<'r> {
    pub key: Key,
    limited: LimitedRule<'r>,
    entries: Vec<Entry>,
    pub limit: Limit,
    pub has_caller_limit: bool,
    override_id: Option<String>,
    outcome: Outcome,
}

impl LiveCounter<'_> {
    pub fn fullness(&self) -> f64 {
        self.outcome.used as f64 / self.limit.capacity as f64
    }

    pub fn is_full(&self) -> bool {
        self.outcome.used >= self.limit.capacity
    }
}

/// Finds live counters in the store, and describes them.
#[derive(Clone)]
pub struct CounterReader {
    pub store: Store,
    pub registry: Arc<Registry>,
    pub modes: Modes,
}

impl CounterReader {
    pub fn describe(&self, counter: LiveCounter<'_>, now: Timestamp) -> CounterUsage {
        let steps = &counter.limited.rule.steps;
        let entries = counter.entries.iter().enumerate();
        let keyed = entries.filter(|(index, _)| !steps.get(*index).is_some_and(Step::is_shared));
        CounterUsage {
            domain: counter.limited.domain.name.to_string(),
            rule: counter.limited.title(),
            entries: keyed
                .map(|(_, entry)| (text(&entry.key), text(&entry.value).into()))
                .collect(),
            limit: counter.limit.amount,
            period: counter.limit.period.to_string(),
            period_seconds: counter.limit.period.millis() / 1000,
            used: counter.outcome.used,
            remaining: counter.limit.capacity.saturating_sub(counter.outcome.used),
            reset_seconds: counter.outcome.reset_ms.div_ceil(1000),
            override_id: counter.override_id,
            caller_limit: counter.has_caller_limit,
            shadow: self.modes.shadow || counter.limited.rule.shadow,
            quota_mode: counter.limited.rule.is_in_quota_mode(self.modes.quota_mode),
            allowlisted: is_exempt(
                &self.registry,
                &counter.limited.domain.name,
                &counter.entries,
                now,
            ),
        }
    }

    /// Hands over each live counter of these rules: directly where the scope gives its whole key, and
    /// by a search where not. Gives the reason if that may have missed some.
    pub async fn read<'r>(
        &self,
        within: &[LimitedRule<'r>],
        selection: Selection<'_>,
        now: Timestamp,
        mut take: impl FnMut(LiveCounter<'r>) + Send,
    ) -> Result<Option<String>, StoreError> {
        let mut known = Vec::new();
        let mut to_search = HashMap::<_, Vec<_>>::new();
        for limited in within {
            let LimitedRule { domain, rule, limit } = *limited;
            match selection.whole_key(rule) {
                Some(entries) => known.push(self.live_counter(
                    *limited,
                    Key::new(&domain.name, rule, &entries, limit, now),
                    entries,
                    now,
                )),
                None => to_search
                    .entry(Key::shape_of(&domain.name, rule, limit, now))
                    .or_default()
                    .push(*limited),
            }
        }
        let has_known = !known.is_empty();
        self.read_directly(known, now, &mut take).await?;
        if to_search.is_empty() {
            return Ok(None);
        }

        let selector = selection.selector();
        let hashed_keys = self.hashed_api_keys(selection.scope);
        let search = self.store.search(&selector, SEARCH_TIME, |found| {
            let candidates = to_search.get(&found.key.shape()).into_iter().flatten();
            let live_counters = candidates.filter_map(|limited| {
                let counter = self.recognise(*limited, &found.key, selection, &hashed_keys, now)?;
                Some(LiveCounter { outcome: found.usage(counter.limit, now), ..counter })
            });
            live_counters.filter(|counter| counter.outcome.used > 0).for_each(&mut take);
        });
        match search.await {
            Ok(is_whole) => {
                Ok((!is_whole).then(|| format!("the search was stopped after {SEARCH_TIME:?}")))
            }
            Err(error) if has_known => {
                Ok(Some(format!("counters with further entries are missing: {error}")))
            }
            Err(error) => Err(error),
        }
    }

    /// Asks the store for each counter's outcome, and hands over those whose counters are in use.
    pub async fn read_directly<'r>(
        &self,
        mut known: Vec<LiveCounter<'r>>,
        now: Timestamp,
        mut take: impl FnMut(LiveCounter<'r>) + Send,
    ) -> Result<(), StoreError> {
        while !known.is_empty() {
            let page: Vec<_> = known.drain(known.len().saturating_sub(PAGE)..).collect();
            let checks: Vec<_> = page
                .iter()
                .map(|counter| Charge::observing(counter.key.clone(), counter.limit, Cost::Check))
                .collect();
            let outcomes = self.store.check(&checks, now).await?;
            let live_counters = page
                .into_iter()
                .zip(outcomes)
                .map(|(counter, outcome)| LiveCounter { outcome, ..counter });
            live_counters.filter(|counter| counter.outcome.used > 0).for_each(&mut take);
        }
        Ok(())
    }

    /// A key that has the shape of this rule's keys is the rule's, unless it is a sibling's or another
    /// tier's. The result has no outcome yet.
    pub fn recognise<'r>(
        &self,
        limited: LimitedRule<'r>,
        key: &Key,
        selection: Selection<'_>,
        hashed_keys: &HashMap<Vec<u8>, Vec<u8>>,
        now: Timestamp,
    ) -> Option<LiveCounter<'r>> {
        let rule = limited.rule;
        let mut is_whole = true;
        let mut entries = Vec::with_capacity(rule.steps.len());
        for (step, stored) in rule.steps.iter().zip(key.values()) {
            let given = selection.given(rule, step).map(|entry| entry.value.to_vec());
            let value = match stored {
                Ok(value)
                    if given
                        .as_ref()
                        .is_some_and(|given| !is_same_identity(step, given, &value)) =>
                {
                    return None;
                }
                Ok(value) => value,
                Err(hash) => {
                    let exact = step.test.exact().map(|text| text.as_bytes().to_vec());
                    let known = exact.or(given).or_else(|| hashed_keys.get(&hash).cloned());
                    is_whole &= known.is_some();
                    known.unwrap_or(hash)
                }
            };
            entries.push(Entry::new(selection.entry_key(rule, step), value));
        }
        let belongs_to_rule = match rule.kind {
            RuleKind::Quota => {
                self.registry.records().quotas.get(&*entries.first()?.value)?.name == rule.name
            }
            _ => !is_whole || limited.is_reached_by(&entries),
        };
        belongs_to_rule.then(|| self.live_counter(limited, key.clone(), entries, now))
    }

    /// The result has the limit in force, and no outcome yet.
    pub fn live_counter<'r>(
        &self,
        limited: LimitedRule<'r>,
        key: Key,
        entries: Vec<Entry>,
        now: Timestamp,
    ) -> LiveCounter<'r> {
        let LimitedRule { domain, rule, limit } = limited;
        let records = self.registry.records();
        let chosen =
            records.overrides.find(&domain.name, rule, rule.steps.iter().zip(&entries), now);
        let limit = chosen.map_or(limit, |chosen| chosen.apply(limit));
        let override_id = chosen.map(|chosen| chosen.record.id.clone());
        LiveCounter {
            key,
            limited,
            entries,
            limit,
            has_caller_limit: false,
            override_id,
            outcome: Outcome::default(),
        }
    }

    /// The registered keys that are too long to be stored whole, by their hashes.
    fn hashed_api_keys(&self, scope: &Scope) -> HashMap<Vec<u8>, Vec<u8>> {
        if !scope.entries.is_empty() {
            return HashMap::new();
        }
        let records = self.registry.records();
        records.quotas.keys().filter_map(|key| Some((Key::hash_of(key)?, key.to_vec()))).collect()
    }
}
