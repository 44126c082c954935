//! Reads and resets counters, for the engineer on call.
//!
//! `reader` finds the live counters of rules, and `caller_limits` those under a limit that a caller
//! sent. `live_counter` joins a counter with its reservations and its ban. `reset` clears counters,
//! `quotas` covers monthly quotas, and `report` has the answers.

mod caller_limits;
mod live_counter;
mod quotas;
mod reader;
mod report;
mod reset;

use std::sync::Arc;

use hashbrown::HashSet;
use live_counter::LiveCounter;
pub use reader::CounterReader;
pub use report::{Cleared, CounterUsage, Counters, Quota, shown_period};

use super::Error;
use super::selection::{RulesInForce, Selection};
use super::sync::RegistrySync;
use super::warnings::{OVER_QUOTA, SHADOW, Warnings, joined};
use crate::policy::{Policy, Secrets, Timestamp};
use crate::registry::{Registry, Scope};
use crate::store::{Key, MemoryStore, Store};

pub const MAX_COUNTERS: usize = 10_000;

/// Looks up and resets counters and quotas.
pub struct CounterAdmin {
    pub(super) store: Store,
    pub(super) local: Option<Arc<MemoryStore>>,
    pub(super) registry: Arc<Registry>,
    pub(super) secrets: Arc<Secrets>,
    pub(super) sync: Arc<RegistrySync>,
    pub(super) warnings: Arc<Warnings>,
    pub(super) reader: CounterReader,
}

/// Keeps the fullest of however many counters it is offered.
struct Fullest<'r> {
    live_counters: Vec<LiveCounter<'r>>,
    count: usize,
    /// The fullness of the fullest counter that was dropped. Only a fuller one can still be kept.
    floor: f64,
}

impl<'r> Fullest<'r> {
    fn offer(&mut self, counter: LiveCounter<'r>) {
        if counter.fullness() > self.floor {
            self.live_counters.push(counter);
        }
        if self.live_counters.len() > 2 * self.count {
            self.trim();
        }
    }

    fn trim(&mut self) {
        self.live_counters.sort_by(|one, other| other.fullness().total_cmp(&one.fullness()));
        if let Some(dropped) = self.live_counters.get(self.count) {
            self.floor = dropped.fullness();
        }
        self.live_counters.truncate(self.count);
    }
}

impl CounterAdmin {
    /// Every live counter that is keyed by the scope's entries.
    pub async fn counters(
        &self,
        policy: Arc<Policy>,
        scope: &Scope,
        now: Timestamp,
    ) -> Result<Counters, Error> {
        Selection::new(&self.registry, scope).require_entries()?;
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

    /// Gives the fullest counters, and says whether there were more than `count`.
    async fn fullest(
        &self,
        policy: Arc<Policy>,
        scope: &Scope,
        count: usize,
        now: Timestamp,
    ) -> Result<(Counters, bool), Error> {
        self.sync.run_once().await?;
        let rules = RulesInForce::new(policy.clone(), &self.registry, scope);
        let selection = Selection::new(&self.registry, scope);
        let within = selection.within(&rules);
        let exempt = self.warnings.allowlisted(&within, scope, now);
        let by_callers = self.reader.caller_limited(&rules, selection, now).await?;
        if within.is_empty() && by_callers.live_counters.is_empty() {
            let complete = by_callers.missing.is_none();
            let warning = joined([
                Some(self.warnings.nothing_within(&policy, scope)),
                by_callers.missing,
                exempt,
            ]);
            return Ok((Counters { complete, warning, ..Counters::default() }, false));
        }
        let mut fullest = Fullest { live_counters: Vec::new(), count, floor: 0.0 };
        let noted: HashSet<Key> =
            by_callers.live_counters.iter().map(|one| one.key.clone()).collect();
        for counter in by_callers.live_counters {
            fullest.offer(counter);
        }
        let mut shared_with_rule = None;
        let read = self.reader.read(&within, selection, now, |counter| {
            if !noted.contains(&counter.key) {
                fullest.offer(counter);
            } else if shared_with_rule.is_none() {
                shared_with_rule = Some(format!(
                    "a caller has sent its own limit for a rule's counter; calls that send none are held to {}",
                    counter.limit
                ));
            }
        });
        let missing = joined([read.await?, by_callers.missing]);
        fullest.trim();
        let counters: Vec<_> =
            fullest.live_counters.into_iter().map(|one| self.reader.describe(one, now)).collect();
        let complete = missing.is_none();
        let unlikely = self.warnings.unlikely_value(scope).filter(|_| counters.is_empty());
        let is_over_quota =
            |one: &CounterUsage| one.quota_mode && !one.shadow && one.remaining == 0;
        let over_quota = counters.iter().any(is_over_quota).then(|| OVER_QUOTA.into());
        let warning = joined([
            missing,
            unlikely,
            shared_with_rule,
            exempt,
            over_quota,
            self.warnings.modes.shadow.then(|| SHADOW.into()),
        ]);
        Ok((Counters { counters, complete, warning }, fullest.floor > 0.0))
    }
}
