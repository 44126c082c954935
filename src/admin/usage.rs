//! Reads counters for the engineer on call: one identity's, or the fullest.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::doubts::{OVER_QUOTA, SHADOW, joined};
use super::scope::{Counting, is_same};
use super::{Admin, Error, Scope};
use crate::policy::{Cost, Entry, Limit, Policy, RuleKind, Step, Timestamp, text};
use crate::store::{Charge, Key, Outcome, StoreError};

/// Nobody's traffic waits on these reads.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);
pub(super) const PAGE: usize = 256;
pub(super) const SEARCH_TIME: Duration = Duration::from_secs(10);
pub const MAX_COUNTERS: usize = 10_000;

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct Counters {
    /// The fullest first.
    pub counters: Vec<CounterUsage>,
    /// False if the search ran out of time, or could not be made.
    pub complete: bool,
    /// Why it is incomplete, why no rule could have such a counter, or why none can deny.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct CounterUsage {
    pub domain: String,
    /// Its name, or else its path.
    pub rule: String,
    /// A long value that was not asked for by name shows as `#` and its hash.
    #[schema(value_type = Object)]
    pub entries: Map<String, Value>,
    /// With any override.
    pub limit: u32,
    /// In words, such as `month` or `2 minutes`.
    pub period: String,
    /// A month is given as 30 days, and a year as 365.
    pub period_seconds: u64,
    pub used: u64,
    pub remaining: u64,
    pub reset_seconds: u64,
    /// The id of the override that is in force for it.
    #[serde(rename = "override", skip_serializing_if = "Option::is_none")]
    pub override_id: Option<String>,
    /// Present if the limit and period are those that a caller last sent, in place of the rule's.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub caller_limit: bool,
    /// Present if it never denies, by its own shadow mode or by `--shadow`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    /// Present if it denies only those calls whose other quota groups are over too.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub quota_mode: bool,
    /// Present if one of its entries is on the allowlist.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub allowlisted: bool,
}

/// One rule's view of one live counter.
pub(super) struct Reading<'r> {
    pub key: Key,
    counting: Counting<'r>,
    entries: Vec<Entry>,
    limit: Limit,
    pub has_caller_limit: bool,
    override_id: Option<String>,
    outcome: Outcome,
}

impl Reading<'_> {
    fn fullness(&self) -> f64 {
        self.outcome.used as f64 / f64::from(self.limit.capacity)
    }

    pub fn is_full(&self) -> bool {
        self.outcome.used >= self.limit.capacity.into()
    }

    pub fn usage(self, admin: &Admin, now: Timestamp) -> CounterUsage {
        let steps = &self.counting.rule.steps;
        let entries = self.entries.iter().enumerate();
        let own = entries.filter(|(index, _)| !steps.get(*index).is_some_and(Step::is_shared));
        CounterUsage {
            domain: self.counting.domain.name.to_string(),
            rule: self.counting.title(),
            entries: own.map(|(_, entry)| (text(&entry.key), text(&entry.value).into())).collect(),
            limit: self.limit.amount,
            period: self.limit.period.to_string(),
            period_seconds: self.limit.period.millis() / 1000,
            used: self.outcome.used,
            remaining: u64::from(self.limit.capacity).saturating_sub(self.outcome.used),
            reset_seconds: self.outcome.reset_ms.div_ceil(1000),
            override_id: self.override_id,
            caller_limit: self.has_caller_limit,
            shadow: admin.is_shadow || self.counting.rule.shadow,
            quota_mode: self.counting.rule.is_in_quota_mode(admin.is_quota_mode),
            allowlisted: admin.is_exempt(&self.counting.domain.name, &self.entries, now),
        }
    }
}

/// Keeps the fullest of however many readings it is offered.
struct Fullest<'r> {
    readings: Vec<Reading<'r>>,
    count: usize,
    /// Once it has had to drop some, nothing as empty as this can be among those that stay.
    floor: f64,
}

impl<'r> Fullest<'r> {
    fn offer(&mut self, reading: Reading<'r>) {
        if reading.fullness() > self.floor {
            self.readings.push(reading);
        }
        if self.readings.len() > 2 * self.count {
            self.trim();
        }
    }

    fn trim(&mut self) {
        self.readings.sort_by(|one, other| other.fullness().total_cmp(&one.fullness()));
        if let Some(dropped) = self.readings.get(self.count) {
            self.floor = dropped.fullness();
        }
        self.readings.truncate(self.count);
    }
}

impl Admin {
    /// Every live counter that is keyed by the scope's entries.
    pub async fn usage(
        &self,
        policy: Arc<Policy>,
        scope: &Scope,
        now: Timestamp,
    ) -> Result<Counters, Error> {
        scope.check()?;
        let (mut counters, has_more) = self.fullest(policy, scope, MAX_COUNTERS, now).await?;
        if has_more {
            counters.complete = false;
            let cut = format!("these are only the {MAX_COUNTERS} fullest; give more entries");
            counters.warning = joined([Some(cut), counters.warning]);
        }
        Ok(counters)
    }

    pub async fn top(
        &self,
        policy: Arc<Policy>,
        scope: &Scope,
        count: usize,
        now: Timestamp,
    ) -> Result<Counters, Error> {
        Ok(self.fullest(policy, scope, count, now).await?.0)
    }

    /// Also says whether there were more than `count`.
    async fn fullest(
        &self,
        policy: Arc<Policy>,
        scope: &Scope,
        count: usize,
        now: Timestamp,
    ) -> Result<(Counters, bool), Error> {
        self.sync().await?;
        let rules = self.rules(policy.clone(), scope);
        let within = self.within(&rules, scope);
        let exempt = self.allowlist_doubt(&within, scope, now);
        let by_callers = self.caller_limited(&rules, scope, now).await?;
        if within.is_empty() && by_callers.readings.is_empty() {
            let complete = by_callers.gap.is_none();
            let warning =
                joined([Some(self.nothing_within(&policy, scope)), by_callers.gap, exempt]);
            return Ok((Counters { complete, warning, ..Counters::default() }, false));
        }
        let mut fullest = Fullest { readings: Vec::new(), count, floor: 0.0 };
        let noted: HashSet<Key> = by_callers.readings.iter().map(|one| one.key.clone()).collect();
        by_callers.readings.into_iter().for_each(|reading| fullest.offer(reading));
        let read = self.read(&within, scope, now, |reading| {
            if !noted.contains(&reading.key) {
                fullest.offer(reading);
            }
        });
        let gap = joined([read.await?, by_callers.gap]);
        fullest.trim();
        let counters: Vec<_> =
            fullest.readings.into_iter().map(|one| one.usage(self, now)).collect();
        let (complete, doubt) =
            (gap.is_none(), self.value_doubt(scope).filter(|_| counters.is_empty()));
        let is_over_quota =
            |one: &CounterUsage| one.quota_mode && !one.shadow && one.remaining == 0;
        let over_quota = counters.iter().any(is_over_quota).then(|| OVER_QUOTA.into());
        let warning =
            joined([gap, doubt, exempt, over_quota, self.is_shadow.then(|| SHADOW.into())]);
        Ok((Counters { counters, complete, warning }, fullest.floor > 0.0))
    }

    /// Hands over each live counter of these rules: directly where the scope gives its whole key, and
    /// by a search where not. Gives the reason if that may have missed some.
    pub(super) async fn read<'r>(
        &self,
        within: &[Counting<'r>],
        scope: &Scope,
        now: Timestamp,
        mut take: impl FnMut(Reading<'r>) + Send,
    ) -> Result<Option<String>, StoreError> {
        let (mut known, mut open) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        for counting in within {
            let Counting { domain, rule, limit } = *counting;
            match self.whole_key(scope, rule) {
                Some(entries) => known.push(self.reading(
                    *counting,
                    Key::new(&domain.name, rule, &entries, limit, now),
                    entries,
                    now,
                )),
                None => open
                    .entry(Key::shape_of(&domain.name, rule, limit, now))
                    .or_default()
                    .push(*counting),
            }
        }
        let has_known = !known.is_empty();
        self.read_directly(known, now, &mut take).await?;
        if open.is_empty() {
            return Ok(None);
        }

        let selector = scope.selector();
        let hashed_keys = self.hashed_api_keys(scope);
        let search = self.store.search(&selector, SEARCH_TIME, |found| {
            let candidates = open.get(&found.key.shape()).into_iter().flatten();
            let readings = candidates.filter_map(|counting| {
                let reading = self.recognise(*counting, &found.key, (scope, &hashed_keys), now)?;
                Some(Reading { outcome: found.usage(reading.limit, now), ..reading })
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
    pub(super) async fn read_directly<'r>(
        &self,
        mut known: Vec<Reading<'r>>,
        now: Timestamp,
        mut take: impl FnMut(Reading<'r>) + Send,
    ) -> Result<(), StoreError> {
        while !known.is_empty() {
            let page: Vec<_> = known.drain(known.len().saturating_sub(PAGE)..).collect();
            let looks: Vec<_> = page
                .iter()
                .map(|one| Charge::observing(one.key.clone(), one.limit, Cost::Look))
                .collect();
            let outcomes = self.store.charge(&looks, now, TIMEOUT).await?;
            let readings =
                page.into_iter().zip(outcomes).map(|(one, outcome)| Reading { outcome, ..one });
            readings.filter(|one| one.outcome.used > 0).for_each(&mut take);
        }
        Ok(())
    }

    /// Takes a key that has the shape of this rule's for the rule's, unless it is a sibling's or another
    /// tier's. The reading has no outcome yet.
    pub(super) fn recognise<'r>(
        &self,
        counting: Counting<'r>,
        key: &Key,
        (scope, hashed_keys): (&Scope, &HashMap<Vec<u8>, Vec<u8>>),
        now: Timestamp,
    ) -> Option<Reading<'r>> {
        let (rule, mut is_whole) = (counting.rule, true);
        let mut entries = Vec::with_capacity(rule.steps.len());
        for (step, stored) in rule.steps.iter().zip(key.values()) {
            let given = self.given(scope, rule, step).map(|entry| entry.value.to_vec());
            let value = match stored {
                Ok(value) if given.as_ref().is_some_and(|given| !is_same(step, given, &value)) => {
                    return None;
                }
                Ok(value) => value,
                Err(hash) => {
                    let exact = step.test.exact().map(|text| text.as_bytes().to_vec());
                    exact.or(given).or_else(|| hashed_keys.get(&hash).cloned()).unwrap_or_else(
                        || {
                            is_whole = false;
                            hash
                        },
                    )
                }
            };
            entries.push(Entry::new(self.entry_key(rule, step), value));
        }
        let is_its = match rule.kind {
            RuleKind::Quota => {
                self.view.read().quotas.get(&*entries.first()?.value)?.name == rule.name
            }
            _ => !is_whole || counting.is_reached_by(&entries),
        };
        is_its.then(|| self.reading(counting, key.clone(), entries, now))
    }

    /// With no outcome yet.
    pub(super) fn reading<'r>(
        &self,
        counting: Counting<'r>,
        key: Key,
        entries: Vec<Entry>,
        now: Timestamp,
    ) -> Reading<'r> {
        let Counting { domain, rule, limit } = counting;
        let view = self.view.read();
        let chosen = view.overrides.find(&domain.name, rule, rule.steps.iter().zip(&entries), now);
        let (limit, override_id) =
            (chosen.map_or(limit, |one| one.apply(limit)), chosen.map(|one| one.record.id.clone()));
        Reading {
            key,
            counting,
            entries,
            limit,
            has_caller_limit: false,
            override_id,
            outcome: Outcome::default(),
        }
    }

    /// The registered keys that are too long to be stored whole, by their hashes.
    fn hashed_api_keys(&self, scope: &Scope) -> HashMap<Vec<u8>, Vec<u8>> {
        let view = self.view.read();
        let keys = view.quotas.keys().take_while(|_| scope.entries.is_empty());
        keys.filter_map(|key| Some((Key::hash_of(key)?, key.to_vec()))).collect()
    }
}
