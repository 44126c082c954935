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

/// Nobody's traffic waits on these reads.
pub const TIMEOUT: Duration = Duration::from_secs(5);
pub const PAGE: usize = 256;
pub const SEARCH_TIME: Duration = Duration::from_secs(10);

/// One live counter, as one rule sees it.
pub struct CounterReading<'r> {
    pub key: Key,
    limited: LimitedRule<'r>,
    entries: Vec<Entry>,
    limit: Limit,
    pub has_caller_limit: bool,
    override_id: Option<String>,
    outcome: Outcome,
}

impl CounterReading<'_> {
    pub fn fullness(&self) -> f64 {
        self.outcome.used as f64 / f64::from(self.limit.capacity)
    }

    pub fn is_full(&self) -> bool {
        self.outcome.used >= self.limit.capacity.into()
    }
}

#[derive(Clone)]
pub struct CounterReader {
    pub store: Store,
    pub registry: Arc<Registry>,
    pub modes: Modes,
}

impl CounterReader {
    pub fn describe(&self, reading: CounterReading<'_>, now: Timestamp) -> CounterUsage {
        let steps = &reading.limited.rule.steps;
        let entries = reading.entries.iter().enumerate();
        let keyed = entries.filter(|(index, _)| !steps.get(*index).is_some_and(Step::is_shared));
        CounterUsage {
            domain: reading.limited.domain.name.to_string(),
            rule: reading.limited.title(),
            entries: keyed
                .map(|(_, entry)| (text(&entry.key), text(&entry.value).into()))
                .collect(),
            limit: reading.limit.amount,
            period: reading.limit.period.to_string(),
            period_seconds: reading.limit.period.millis() / 1000,
            used: reading.outcome.used,
            remaining: u64::from(reading.limit.capacity).saturating_sub(reading.outcome.used),
            reset_seconds: reading.outcome.reset_ms.div_ceil(1000),
            override_id: reading.override_id,
            caller_limit: reading.has_caller_limit,
            shadow: self.modes.shadow || reading.limited.rule.shadow,
            quota_mode: reading.limited.rule.is_in_quota_mode(self.modes.quota_mode),
            allowlisted: is_exempt(
                &self.registry,
                &reading.limited.domain.name,
                &reading.entries,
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
        mut take: impl FnMut(CounterReading<'r>) + Send,
    ) -> Result<Option<String>, StoreError> {
        let (mut known, mut open) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        for limited in within {
            let LimitedRule { domain, rule, limit } = *limited;
            match selection.whole_key(rule) {
                Some(entries) => known.push(self.reading(
                    *limited,
                    Key::new(&domain.name, rule, &entries, limit, now),
                    entries,
                    now,
                )),
                None => open
                    .entry(Key::shape_of(&domain.name, rule, limit, now))
                    .or_default()
                    .push(*limited),
            }
        }
        let has_known = !known.is_empty();
        self.read_directly(known, now, &mut take).await?;
        if open.is_empty() {
            return Ok(None);
        }

        let selector = selection.selector();
        let hashed_keys = self.hashed_api_keys(selection.scope);
        let search = self.store.search(&selector, SEARCH_TIME, |found| {
            let candidates = open.get(&found.key.shape()).into_iter().flatten();
            let readings = candidates.filter_map(|limited| {
                let reading = self.recognise(*limited, &found.key, selection, &hashed_keys, now)?;
                Some(CounterReading { outcome: found.usage(reading.limit, now), ..reading })
            });
            readings.filter(|one| one.outcome.used > 0).for_each(&mut take);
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

    /// Asks the store for each reading's outcome, and hands over those whose counters are in use.
    pub async fn read_directly<'r>(
        &self,
        mut known: Vec<CounterReading<'r>>,
        now: Timestamp,
        mut take: impl FnMut(CounterReading<'r>) + Send,
    ) -> Result<(), StoreError> {
        while !known.is_empty() {
            let page: Vec<_> = known.drain(known.len().saturating_sub(PAGE)..).collect();
            let checks: Vec<_> = page
                .iter()
                .map(|one| Charge::observing(one.key.clone(), one.limit, Cost::Look))
                .collect();
            let outcomes = self.store.charge(&checks, now, TIMEOUT).await?;
            let readings = page
                .into_iter()
                .zip(outcomes)
                .map(|(one, outcome)| CounterReading { outcome, ..one });
            readings.filter(|one| one.outcome.used > 0).for_each(&mut take);
        }
        Ok(())
    }

    /// A key that has the shape of this rule's keys is the rule's, unless it is a sibling's or another
    /// tier's. The reading has no outcome yet.
    pub fn recognise<'r>(
        &self,
        limited: LimitedRule<'r>,
        key: &Key,
        selection: Selection<'_>,
        hashed_keys: &HashMap<Vec<u8>, Vec<u8>>,
        now: Timestamp,
    ) -> Option<CounterReading<'r>> {
        let (rule, mut is_whole) = (limited.rule, true);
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
        let is_its = match rule.kind {
            RuleKind::Quota => {
                self.registry.records().quotas.get(&*entries.first()?.value)?.name == rule.name
            }
            _ => !is_whole || limited.is_reached_by(&entries),
        };
        is_its.then(|| self.reading(limited, key.clone(), entries, now))
    }

    /// The reading has the limit in force, and no outcome yet.
    pub fn reading<'r>(
        &self,
        limited: LimitedRule<'r>,
        key: Key,
        entries: Vec<Entry>,
        now: Timestamp,
    ) -> CounterReading<'r> {
        let LimitedRule { domain, rule, limit } = limited;
        let records = self.registry.records();
        let chosen =
            records.overrides.find(&domain.name, rule, rule.steps.iter().zip(&entries), now);
        let (limit, override_id) =
            (chosen.map_or(limit, |one| one.apply(limit)), chosen.map(|one| one.record.id.clone()));
        CounterReading {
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
        let records = self.registry.records();
        let keys = records.quotas.keys().take_while(|_| scope.entries.is_empty());
        keys.filter_map(|key| Some((Key::hash_of(key)?, key.to_vec()))).collect()
    }
}
