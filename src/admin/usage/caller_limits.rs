//! Finds the counters for which callers send a limit of their own, by the notes that the limiter leaves.

use hashbrown::{HashMap, HashSet};

use super::live_counter::LiveCounter;
use super::reader::{CounterReader, SEARCH_TIME};
use crate::admin::selection::{LimitedRule, RulesInForce, Selection};
use crate::policy::{
    Algorithm, CallerLimit, Cost, Domain, Entry, Limit, NO_RULE, Rule, RuleKind, Timestamp, Unit,
};
use crate::registry::Scope;
use crate::store::{Charge, FoundCounter, Key, StoreError};

const MAX_NOTES: usize = 50_000;

#[derive(Default)]
pub struct CallerLimited<'r> {
    /// Each has the limit that a caller last sent.
    pub live_counters: Vec<LiveCounter<'r>>,
    /// Why some may be missing.
    pub missing: Option<String>,
}

impl CounterReader {
    /// The live counters in the scope that are under a caller's limit. It searches the store only if
    /// some caller has lately sent one.
    pub async fn caller_limited<'r>(
        &self,
        rules: &'r RulesInForce,
        selection: Selection<'_>,
        now: Timestamp,
    ) -> Result<CallerLimited<'r>, StoreError> {
        if !self.has_notes(now).await? {
            return Ok(CallerLimited::default());
        }
        let by_shape = self.rules_by_shape(rules, selection);
        // A ban that has a rule's own period is found with that rule's counters.
        let mut own_shapes = HashSet::new();
        for LimitedRule { domain, rule, limit } in rules.limited() {
            own_shapes.insert(Key::shape_of(&domain.name, rule, limit, now));
        }
        let is_callers = |key: &Key| !own_shapes.contains(&key.shape());
        let mut noted = HashMap::new();
        let mut is_cut = false;
        let selector = selection.selector();
        let search = self.store.search(&selector, SEARCH_TIME, |found| {
            let (key, sent) = match (read_note(&found), found.key.counter_at(now)) {
                (Some((key, sent)), _) => (key, Some(sent)),
                (None, Some((key, _))) if found.key.is_ban() && is_callers(&key) => (key, None),
                _ => return,
            };
            for (domain, rule) in by_shape.get(&key.shape_under_any_limit()).into_iter().flatten() {
                let by_note = sent.map(|sent| Limit::with_caller_limit(rule.limit, sent));
                let Some(limit) = by_note.or_else(|| limit_of_ban(rule, &key)) else {
                    continue;
                };
                let limited = LimitedRule { domain, rule, limit };
                let Some(counter) = self.noted_counter(limited, &key, selection, now) else {
                    continue;
                };
                if noted.len() >= MAX_NOTES {
                    is_cut = true;
                } else if sent.is_some() || !noted.contains_key(&counter.id()) {
                    noted.insert(counter.id(), counter);
                }
            }
        });
        let cause = match search.await {
            Ok(true) => is_cut.then(|| format!("there are more than {MAX_NOTES}")),
            Ok(false) => Some(format!("the search was stopped after {SEARCH_TIME:?}")),
            Err(error) => Some(error.to_string()),
        };
        let missing = cause.map(|cause| {
            format!("callers send limits of their own, and such a counter may be missing or show its rule's limit: {cause}")
        });
        let mut live_counters = Vec::new();
        let noted = noted.into_values().collect();
        self.read_directly(noted, now, |counter| live_counters.push(counter)).await?;
        Ok(CallerLimited { live_counters, missing })
    }

    async fn has_notes(&self, now: Timestamp) -> Result<bool, StoreError> {
        let checks = Unit::ALL.map(|unit| {
            let limit = Limit::new(1, unit, Algorithm::FixedWindow);
            Charge::observing(Key::notes_flag(unit), limit, Cost::Check)
        });
        let outcomes = self.store.check(&checks, now).await?;
        Ok(outcomes.iter().any(|flag| flag.used > 0))
    }

    /// A caller's limit also counts under an unlimited rule, and in a known domain under no rule.
    fn rules_by_shape<'r>(
        &self,
        rules: &'r RulesInForce,
        selection: Selection<'_>,
    ) -> HashMap<String, Vec<(&'r Domain, &'r Rule)>> {
        let written = rules.each().filter(|(domain, rule)| selection.covers(domain, rule));
        let domains =
            rules.domains().filter(|domain| selection.scope.includes(&domain.name, &NO_RULE));
        let mut by_shape = HashMap::<_, Vec<_>>::new();
        for (domain, rule) in written.chain(domains.map(|domain| (domain, &*NO_RULE))) {
            let shape = Key::rule_shape_under_any_limit(&domain.name, rule);
            by_shape.entry(shape).or_default().push((domain, rule));
        }
        by_shape
    }

    fn noted_counter<'r>(
        &self,
        limited: LimitedRule<'r>,
        key: &Key,
        selection: Selection<'_>,
        now: Timestamp,
    ) -> Option<LiveCounter<'r>> {
        if !key.is_current_under(limited.limit, now) {
            return None;
        }
        let mut counter = match limited.rule.kind {
            RuleKind::CallerLimit => {
                self.live_counter(limited, key.clone(), entries_of(key, selection.scope), now)
            }
            _ => self.recognise(limited, key, selection, &HashMap::new(), now)?,
        };
        counter.has_caller_limit = true;
        Some(counter)
    }
}

/// The counter that this is a note on, and the limit that was sent for it.
fn read_note(note: &FoundCounter) -> Option<(Key, CallerLimit)> {
    let key = note.key.noted_counter()?;
    let sent = CallerLimit { amount: note.count()?.try_into().ok()?, period: key.period()? };
    Some((key, sent))
}

/// A ban outlasts the note on its counter. Its key gives the period that was sent, but not the amount.
fn limit_of_ban(rule: &Rule, counter: &Key) -> Option<Limit> {
    let own = rule.limit.filter(|own| own.ban_seconds > 0 && !own.is_in_flight())?;
    Some(Limit { period: counter.period()?, ..own })
}

/// The entries of a counter that has no rule. A long value is stored as its hash, so the scope's is used.
fn entries_of(key: &Key, scope: &Scope) -> Vec<Entry> {
    let mut entries = Vec::new();
    for (name, value) in key.names().zip(key.values()) {
        let given = scope.entries.iter().find(|entry| entry.key == name);
        entries.push(match (value, given) {
            (Err(_), Some(given)) => given.clone(),
            (Ok(value) | Err(value), _) => Entry::new(name, value),
        });
    }
    entries
}
