//! Clears the counters of one identity.

use std::sync::Arc;

use tracing::warn;

use super::CounterAdmin;
use super::reader::{PAGE, SEARCH_TIME};
use super::report::Cleared;
use crate::admin::selection::{RulesInForce, Selection};
use crate::admin::warnings::joined;
use crate::admin::{Actor, Error, audit};
use crate::policy::{Entry, Policy, Timestamp};
use crate::registry::{CLIENT_KEY, LIMITS_DOMAIN, Scope, Subject};
use crate::store::{Key, Selector, Store, StoreError, Written};

impl CounterAdmin {
    /// Clears the counters that [`counters`](Self::counters) would show.
    pub async fn reset(
        &self,
        policy: Arc<Policy>,
        scope: &Scope,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<Cleared, Error> {
        let selection = Selection::new(&self.registry, scope).require_entries()?;
        self.sync.run_once().await?;
        let attempt =
            actor.attempts(format!("reset the counters of {}", audit::scope(&self.secrets, scope)));
        let rules = RulesInForce::new(policy.clone(), &self.registry, scope);
        let mut keys = Vec::new();
        let within = selection.within(&rules);
        let missing =
            self.reader.read(&within, selection, now, |counter| keys.push(counter.key)).await?;
        let by_callers = self.reader.caller_limited(&rules, selection, now).await?;
        let notes: Vec<Key> =
            by_callers.live_counters.iter().map(|counter| counter.key.note()).collect();
        keys.extend(by_callers.live_counters.into_iter().map(|counter| counter.key));
        let missing = joined([missing, by_callers.missing]);

        let selector = selection.selector();
        let mut unsearched = None;
        // A counter under a caller's limit may have no note, if an older replica counted it.
        if keys.is_empty() && missing.is_none() && scope.rule.is_none() {
            let search = self.store.search(&selector, SEARCH_TIME, |found| {
                if found.key.noted_counter().is_none() {
                    keys.push(found.key);
                }
            });
            let cause = match search.await {
                Ok(is_whole) => (!is_whole).then(|| "the search ran out of time".into()),
                Err(error) => Some(error.to_string()),
            };
            unsearched =
                cause.map(|cause| format!("counters of a caller's own limit may be left: {cause}"));
        }
        if let Some(warning) = self.warnings.unlikely_value(scope).filter(|_| keys.is_empty()) {
            attempt.changed_nothing();
            return Err(Error::Invalid(warning));
        }
        keys.sort_unstable_by(|key, other| key.as_str().cmp(other.as_str()));
        keys.dedup();
        self.clear_local(&selector).await?;
        let mut unconfirmed = None;
        if !keys.is_empty() {
            let all = [&keys[..], &notes].concat();
            ((), unconfirmed) = self.store.replicated(Written::Counters, self.delete(&all)).await?;
        }
        attempt.done();

        let nothing = (within.is_empty() && keys.is_empty())
            .then(|| self.warnings.nothing_within(&policy, scope));
        if let Some(cause) = &nothing {
            warn!("a reset cleared nothing: {cause}");
        }
        Ok(Cleared {
            cleared: keys.len(),
            complete: missing.is_none(),
            warning: joined([unconfirmed, missing, nothing, unsearched]),
        })
    }

    pub(super) async fn delete(&self, keys: &[Key]) -> Result<(), StoreError> {
        for page in keys.chunks(PAGE) {
            self.store.delete(page).await?;
            page.iter().for_each(|key| self.registry.exhausted.forget(key));
        }
        self.store.flush().await
    }

    /// Clears every counter that is keyed by the subject, and by `class` too if there is one.
    /// Returns a warning if a failover could lose the reset.
    pub async fn reset_subject(
        &self,
        subject: &Subject,
        class: Option<&str>,
        actor: Actor<'_>,
    ) -> Result<Option<String>, Error> {
        let of_subject = |key: &str| match subject {
            Subject::Range(range) => Selector::default().within(key, *range),
            Subject::User(user) => Selector::default().with(&Entry::new(key, user)),
        };
        let direct = of_subject(subject.entry_key(&self.registry.identities));
        let selectors = match class {
            Some(class) => vec![direct.with(&Entry::new(&self.registry.identities.class, class))],
            None if self.registry.records().limits.is_empty() => vec![direct],
            None => vec![direct, of_subject(CLIENT_KEY).in_domain(Some(LIMITS_DOMAIN))],
        };
        let class = class.map(|class| format!(" in class {class}")).unwrap_or_default();
        let attempt = actor.attempts(format!(
            "reset the counters of {}{class}",
            audit::subject(&self.secrets, &self.registry.identities, subject)
        ));
        let clear = async {
            for selector in &selectors {
                self.clear_local(selector).await?;
                self.store.clear(selector).await?;
                self.registry.exhausted.forget_selected(selector);
            }
            Ok(())
        };
        let ((), warning) = self.store.replicated(Written::Counters, clear).await?;
        attempt.done();
        Ok(warning)
    }

    async fn clear_local(&self, selector: &Selector) -> Result<(), StoreError> {
        let Some(local) = &self.local else { return Ok(()) };
        Store::Memory(local.clone()).clear(selector).await
    }
}
