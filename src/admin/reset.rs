//! Gives one identity a fresh start.

use std::sync::Arc;

use serde::Serialize;
use tracing::warn;
use utoipa::ToSchema;

use super::doubts::joined;
use super::limits::{CLIENT_KEY, LIMITS_DOMAIN};
use super::scope::list;
use super::usage::{PAGE, SEARCH_TIME};
use super::{Actor, Admin, Error, Scope, Subject};
use crate::policy::{Entry, Policy, Timestamp};
use crate::store::{Key, Selector, Store, StoreError};

#[derive(Debug, Serialize, ToSchema)]
pub struct Cleared {
    /// How many counters were in use.
    pub cleared: usize,
    /// False if the search for the rules' counters ran out of time, or could not be made.
    pub complete: bool,
    /// What may be left, or why no rule could have such a counter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

impl Admin {
    /// Clears the counters that [`usage`](Self::usage) would show.
    pub async fn reset_usage(
        &self,
        policy: Arc<Policy>,
        scope: &Scope,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<Cleared, Error> {
        scope.check()?;
        self.sync().await?;
        let attempt = actor.attempts(format!("reset the counters of {}", self.shown_scope(scope)));
        let (rules, mut keys) = (self.rules(policy.clone(), scope), Vec::new());
        let within = self.within(&rules, scope);
        let gap = self.read(&within, scope, now, |reading| keys.push(reading.key)).await?;
        let by_callers = self.caller_limited(&rules, scope, now).await?;
        let notes: Vec<Key> = by_callers.readings.iter().map(|one| one.key.note()).collect();
        keys.extend(by_callers.readings.into_iter().map(|reading| reading.key));
        let gap = joined([gap, by_callers.gap]);

        let (selector, mut unsought) = (scope.selector(), None);
        // A counter under a caller's limit may have no note, if an older replica counted it.
        if keys.is_empty() && gap.is_none() && scope.rule.is_none() {
            let search = self.store.search(&selector, SEARCH_TIME, |found| {
                if found.key.noted_counter().is_none() {
                    keys.push(found.key);
                }
            });
            let cause = match search.await {
                Ok(is_whole) => (!is_whole).then(|| "the search ran out of time".into()),
                Err(error) => Some(error.to_string()),
            };
            unsought =
                cause.map(|cause| format!("counters of a caller's own limit may be left: {cause}"));
        }
        if let Some(doubt) = self.value_doubt(scope).filter(|_| keys.is_empty()) {
            attempt.changed_nothing();
            return Err(Error::Invalid(doubt));
        }
        keys.sort_unstable_by(|one, other| one.as_str().cmp(other.as_str()));
        keys.dedup();
        self.clear_local(&selector).await?;
        self.delete(&[&keys[..], &notes].concat()).await?;
        attempt.done();

        let nothing =
            (within.is_empty() && keys.is_empty()).then(|| self.nothing_within(&policy, scope));
        nothing.iter().for_each(|cause| warn!("a reset cleared nothing: {cause}"));
        Ok(Cleared {
            cleared: keys.len(),
            complete: gap.is_none(),
            warning: joined([gap, nothing, unsought]),
        })
    }

    async fn delete(&self, keys: &[Key]) -> Result<(), StoreError> {
        for page in keys.chunks(PAGE) {
            self.store.delete(page).await?;
        }
        self.store.flush().await
    }

    /// Clears every counter that is keyed by the subject, and by `class` too if there is one.
    pub async fn reset(
        &self,
        subject: &Subject,
        class: Option<&str>,
        actor: Actor<'_>,
    ) -> Result<(), Error> {
        let of_subject = |key: &str| match subject {
            Subject::Range(range) => Selector::default().within(key, *range),
            Subject::User(user) => Selector::default().with(&Entry::new(key, user)),
        };
        let own = of_subject(self.key_of(subject));
        let selectors = match class {
            Some(class) => vec![own.with(&Entry::new(&self.identities.class, class))],
            None if self.view.read().limits.is_empty() => vec![own],
            None => vec![own, of_subject(CLIENT_KEY).in_domain(Some(LIMITS_DOMAIN))],
        };
        let class = class.map(|class| format!(" in class {class}")).unwrap_or_default();
        let attempt =
            actor.attempts(format!("reset the counters of {}{class}", self.shown_subject(subject)));
        for selector in &selectors {
            self.clear_local(selector).await?;
            self.store.clear(selector).await?;
        }
        attempt.done();
        Ok(())
    }

    async fn clear_local(&self, selector: &Selector) -> Result<(), StoreError> {
        let Some(local) = &self.local else { return Ok(()) };
        Store::Memory(local.clone()).clear(selector).await
    }

    fn key_of(&self, subject: &Subject) -> &str {
        match subject {
            Subject::Range(_) => &self.identities.ip,
            Subject::User(_) => &self.identities.user,
        }
    }

    /// Says and logs it if no rule has the entry that an allowlist entry or a reset goes by, or that of
    /// a reset's class.
    pub fn missing_entry(
        &self,
        policy: &Policy,
        subject: &Subject,
        has_class: bool,
    ) -> Option<String> {
        let keys = || {
            let rules = policy.resources().iter().flat_map(|resource| resource.rules());
            rules.flat_map(|rule| &rule.steps).map(|step| &*step.key)
        };
        let flag = if matches!(subject, Subject::Range(_)) { "--ip-entry" } else { "--user-entry" };
        let class = has_class.then_some((&*self.identities.class, "--class-entry"));
        let (key, flag) = [(self.key_of(subject), flag)]
            .into_iter()
            .chain(class)
            .find(|(key, _)| !keys().any(|own| own == *key))?;
        let effect = match self.view.read().limits.is_empty() || has_class {
            true => "this may do nothing",
            false if keys().next().is_none() => return None,
            false => "this may reach only the clients of runtime limits",
        };
        let warning = format!(
            "no rule has the entry {key}, so {effect}; the keys that exist are: {}; name the right one with {flag}",
            list(keys().map(|key| self.secrets.key(key)))
        );
        warn!("{warning}");
        Some(warning)
    }
}
