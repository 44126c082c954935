//! Reads the live counters of some rules: directly where their keys are known, and else by a search.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};

use super::live_counter::LiveCounter;
use super::report::{CounterUsage, shown_period};
use crate::admin::Modes;
use crate::admin::selection::{LimitedRule, Selection};
use crate::admin::warnings::{is_exempt, joined};
use crate::policy::{Entry, RuleKind, Step, Timestamp, text};
use crate::registry::{Registry, Scope, is_same_identity};
use crate::store::{Companion, Key, Outcome, Store, StoreError};

pub const PAGE: usize = 256;
pub const SEARCH_TIME: Duration = Duration::from_secs(10);
/// A search keeps this many counters that have reservations or a ban.
const MAX_WITH_COMPANIONS: usize = 100_000;

/// The rules whose counters must be searched for, by what their keys have in common.
type RulesByShape<'r> = HashMap<String, Vec<LimitedRule<'r>>>;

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
        let (period, period_seconds) = shown_period(counter.limit);
        let remaining = counter.limit.capacity.saturating_sub(counter.outcome.used);
        CounterUsage {
            domain: counter.limited.domain.name.to_string(),
            rule: counter.limited.title(),
            entries: keyed
                .map(|(_, entry)| (text(&entry.key), text(&entry.value).into()))
                .collect(),
            limit: counter.limit.amount,
            period,
            period_seconds,
            in_flight: counter.limit.is_in_flight(),
            used: counter.outcome.used - counter.held,
            held: (counter.limit.reserve > 0).then_some(counter.held),
            remaining: if counter.is_banned() { 0 } else { remaining },
            reset_seconds: counter.reset_ms().div_ceil(1000),
            banned_until: counter.ban_ms.map(|left| Timestamp(now.0 + left).to_utc()),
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
        let mut to_search = RulesByShape::new();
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

        match self.search(&to_search, selection, now, take).await {
            Err(error) if has_known => {
                Ok(Some(format!("counters with further entries are missing: {error}")))
            }
            result => result,
        }
    }

    /// A search finds a counter and its companions far apart, and there may be too many counters to
    /// keep. So those that have companions are found first, by the companions, and read directly.
    async fn search<'r>(
        &self,
        rules: &RulesByShape<'r>,
        selection: Selection<'_>,
        now: Timestamp,
        mut take: impl FnMut(LiveCounter<'r>) + Send,
    ) -> Result<Option<String>, StoreError> {
        let selector = selection.selector();
        let hashed_keys = self.hashed_api_keys(selection.scope);
        let under_each_rule = |key: &Key| {
            let candidates = rules.get(&key.shape()).into_iter().flatten();
            candidates
                .filter_map(|limited| self.recognise(*limited, key, selection, &hashed_keys, now))
                .collect::<Vec<_>>()
        };

        let (mut accompanied, mut is_cut, mut is_whole) = (HashMap::new(), false, true);
        if rules.values().flatten().any(|one| one.limit.reserve > 0 || one.limit.ban_seconds > 0) {
            let companions = selector.companions(&Companion::ALL);
            let search = self.store.search(&companions, SEARCH_TIME, |found| {
                let Some((key, _)) = found.key.counter_at(now) else { return };
                for counter in under_each_rule(&key) {
                    if accompanied.len() < MAX_WITH_COMPANIONS {
                        accompanied.insert(counter.id(), counter);
                    } else {
                        is_cut = true;
                    }
                }
            });
            is_whole = search.await?;
        }
        let (already_read, counters): (HashSet<_>, Vec<_>) = accompanied.into_iter().unzip();
        self.read_directly(counters, now, &mut take).await?;

        let search = self.store.search(&selector, SEARCH_TIME, |found| {
            for mut counter in under_each_rule(&found.key) {
                counter.learn(&found, now);
                let is_new = already_read.is_empty() || !already_read.contains(&counter.id());
                if is_new && counter.is_in_use() {
                    take(counter);
                }
            }
        });
        is_whole &= search.await?;
        Ok(joined([
            (!is_whole).then(|| format!("the search was stopped after {SEARCH_TIME:?}")),
            is_cut.then(|| {
                format!("over {MAX_WITH_COMPANIONS} counters have bans or reservations, and the others' were not read")
            }),
        ]))
    }

    /// Reads each counter and its companions, and hands over those that are in use.
    pub async fn read_directly<'r>(
        &self,
        mut known: Vec<LiveCounter<'r>>,
        now: Timestamp,
        mut take: impl FnMut(LiveCounter<'r>) + Send,
    ) -> Result<(), StoreError> {
        while !known.is_empty() {
            let page: Vec<_> = known.drain(known.len().saturating_sub(PAGE)..).collect();
            let keys: Vec<_> = page.iter().map(|one| one.keys(self.modes.shadow)).collect();
            let all_keys: Vec<_> = keys.iter().flatten().collect();
            let mut values = self.store.read(&all_keys).await?.into_iter();
            for (mut counter, keys) in page.into_iter().zip(&keys) {
                for found in values.by_ref().take(keys.len()).flatten() {
                    counter.learn(&found, now);
                }
                if counter.is_in_use() {
                    take(counter);
                }
            }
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
            held: 0,
            ban_ms: None,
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
