//! Clears the counters of one identity, with their leases and bans.
//!
//! A ban goes after its counter. Otherwise a request in between would find the counter full, and
//! start a new ban.

use std::sync::Arc;

use hashbrown::HashSet;
use tracing::warn;

use super::CounterAdmin;
use super::live_counter::LiveCounter;
use super::reader::{PAGE, SEARCH_TIME};
use super::report::Cleared;
use crate::admin::selection::{RulesInForce, Selection};
use crate::admin::warnings::joined;
use crate::admin::{Actor, Error, audit};
use crate::policy::{Entry, Policy, Timestamp};
use crate::registry::{CLIENT_KEY, LIMITS_DOMAIN, Scope, Subject};
use crate::store::{Companion, Key, Selector, Store, StoreError, Written};

const BANS: [Companion; 2] = [Companion::Ban, Companion::ShadowBan];

/// The keys that a reset deletes.
#[derive(Default)]
struct Deletions {
    counters: HashSet<Key>,
    /// These go first, so that no lease that ends meanwhile gives anything back to a new counter.
    reservations: Vec<Key>,
    notes: Vec<Key>,
    bans: Vec<Key>,
}

impl Deletions {
    fn add(&mut self, counter: LiveCounter<'_>) {
        if counter.limit.reserve > 0 {
            self.reservations.push(counter.key.companion(Companion::Reservations));
        }
        if counter.has_caller_limit {
            self.notes.push(counter.key.note());
        }
        // A ban may have started since the counter was read.
        if counter.limit.ban_seconds > 0 {
            self.bans.extend(BANS.map(|kind| counter.key.companion(kind)));
        }
        self.counters.insert(counter.key);
    }

    /// Adds a key that a search has found, of which no rule is known.
    fn add_key(&mut self, key: Key, now: Timestamp) {
        match key.companion_kind() {
            Some(Companion::Reservations) => self.reservations.push(key),
            Some(Companion::Ban | Companion::ShadowBan) => {
                self.counters.extend(key.counter_at(now).map(|(counter, _)| counter));
                self.bans.push(key);
            }
            None if key.noted_counter().is_some() => {}
            None => drop(self.counters.insert(key)),
        }
    }

    fn in_order(self) -> [Vec<Key>; 3] {
        [self.reservations, self.counters.into_iter().chain(self.notes).collect(), self.bans]
    }
}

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
        let mut deletions = Deletions::default();
        let within = selection.within(&rules);
        let missing =
            self.reader.read(&within, selection, now, |counter| deletions.add(counter)).await?;
        let by_callers = self.reader.caller_limited(&rules, selection, now).await?;
        for counter in by_callers.live_counters {
            deletions.add(counter);
        }
        let missing = joined([missing, by_callers.missing]);

        let selector = selection.selector();
        let mut unsearched = None;
        // A counter under a caller's limit may have no note, if an older replica counted it.
        if deletions.counters.is_empty() && missing.is_none() && scope.rule.is_none() {
            let search = self
                .store
                .search(&selector, SEARCH_TIME, |found| deletions.add_key(found.key, now));
            let cause = match search.await {
                Ok(is_whole) => (!is_whole).then(|| "the search ran out of time".into()),
                Err(error) => Some(error.to_string()),
            };
            unsearched =
                cause.map(|cause| format!("counters of a caller's own limit may be left: {cause}"));
        }
        let cleared = deletions.counters.len();
        if let Some(warning) = self.warnings.unlikely_value(scope).filter(|_| cleared == 0) {
            attempt.changed_nothing();
            return Err(Error::Invalid(warning));
        }
        self.clear_local(&selector).await?;
        let mut unconfirmed = None;
        if cleared > 0 || !deletions.reservations.is_empty() {
            let delete = async {
                for keys in deletions.in_order().iter().filter(|keys| !keys.is_empty()) {
                    self.delete(keys).await?;
                }
                Ok(())
            };
            ((), unconfirmed) = self.store.replicated(Written::Counters, delete).await?;
        }
        // This replica may know of denials and bans that the store never had, or has lost.
        self.registry.exhausted.forget_selected(&selector);
        attempt.done();

        let nothing = (within.is_empty() && cleared == 0)
            .then(|| self.warnings.nothing_within(&policy, scope));
        if let Some(cause) = &nothing {
            warn!("a reset cleared nothing: {cause}");
        }
        Ok(Cleared {
            cleared,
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
        policy: &Policy,
        subject: &Subject,
        class: Option<&str>,
        actor: Actor<'_>,
    ) -> Result<Option<String>, Error> {
        let of_subject = |key: &str| match subject {
            Subject::Range(range) => Selector::default().within(key, *range),
            Subject::User(user) => Selector::default().with(&Entry::new(key, user)),
        };
        let direct = of_subject(subject.entry_key(&self.registry.identities));
        let mut selectors = match class {
            Some(class) => vec![direct.with(&Entry::new(&self.registry.identities.class, class))],
            None if self.registry.records().limits.is_empty() => vec![direct],
            None => vec![direct, of_subject(CLIENT_KEY).in_domain(Some(LIMITS_DOMAIN))],
        };
        // A search takes keys in any order, so a second one takes the bans that started meanwhile.
        let mut rules = policy.resources().iter().flat_map(|resource| resource.rules());
        if rules.any(|rule| rule.limit.is_some_and(|limit| limit.ban_seconds > 0)) {
            let bans: Vec<_> = selectors.iter().map(|one| one.companions(&BANS)).collect();
            selectors.extend(bans);
        }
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
