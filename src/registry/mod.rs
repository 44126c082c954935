//! This replica's copy of the admin records, which is all that a decision reads of them: the
//! allowlist, overrides, quotas and runtime limits.
//!
//! The records live in the store, and `admin` keeps this copy up to date. So a decision makes no
//! round trip for them.
//!
//! `records` holds the copy and knows the stored form. `allowlist`, `overrides`, `quotas` and
//! `runtime_limits` each index one kind of record. `subject` and `scope` say whom a record is for.
//! `exhausted` is the one table here that decisions write and admin resets clear.

mod allowlist;
mod exhausted;
mod overrides;
mod quotas;
pub mod records;
mod runtime_limits;
mod scope;
mod subject;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use allowlist::AllowlistEntry;
use arc_swap::ArcSwap;
pub use exhausted::ExhaustedCounters;
pub use overrides::{Override, OverrideRecord};
use parking_lot::{RwLock, RwLockReadGuard};
pub use quotas::{DEFAULT_TIERS, QUOTA_DOMAIN, QUOTA_KEY, QuotaClaims, Tiers, tier_limit};
use records::Records;
pub use runtime_limits::{CLIENT_KEY, LIMITS_DOMAIN, RuntimeLimit};
pub use scope::{Scope, is_same_identity};
pub use subject::{Subject, SubjectType};

use crate::policy::{Identities, Match, Policy, Request, Rule, Timestamp};
use crate::store::{Changes, StoreError};

/// The admin records in force, indexed for decisions.
#[derive(Default)]
pub struct Registry {
    pub identities: Identities,
    pub tiers: Tiers,
    pub exhausted: ExhaustedCounters,
    /// Changes are applied in place, because a copy of 100,000 quotas for each would be slow.
    records: RwLock<Records>,
    runtime_policy: ArcSwap<Policy>,
    is_loaded: AtomicBool,
    /// This spares a decision the lock while there are no overrides.
    has_overrides: AtomicBool,
}

/// What came to light when changes were applied.
#[derive(Default)]
pub struct Applied {
    /// The names of records that this version cannot read.
    pub unreadable: Vec<String>,
    /// How many runtime limits and quotas a full read no longer had.
    pub lost_limits: usize,
    pub lost_quotas: usize,
}

impl Registry {
    /// It is not loaded until changes have been applied to it once.
    pub fn new(identities: Identities, tiers: Tiers) -> Self {
        Self { identities, tiers, ..Self::default() }
    }

    /// A registry that is known to have no records, for deciding without a server.
    pub fn empty() -> Self {
        Self { is_loaded: true.into(), ..Self::default() }
    }

    pub fn records(&self) -> RwLockReadGuard<'_, Records> {
        self.records.read()
    }

    /// Fails until the records have been read once, because until then any record might exist.
    pub fn require_loaded(&self) -> Result<(), StoreError> {
        if self.is_loaded.load(Ordering::Acquire) {
            return Ok(());
        }
        Err(StoreError::Unavailable("the admin records have not been read yet".into()))
    }

    /// The runtime limits, compiled to rules.
    pub fn runtime_policy(&self) -> Arc<Policy> {
        self.runtime_policy.load_full()
    }

    /// Whether any descriptor carries an allowlisted identity. A runtime limit's client may be a
    /// user or an address.
    pub fn is_allowlisted(&self, request: &Request, now: Timestamp) -> bool {
        let has_user = |value: &[u8]| self.records().allowlist.has_user(value, now);
        let has_address = |value: &[u8]| self.records().allowlist.has_address(value, now);
        request.entries(&self.identities.user).any(|(_, entry)| has_user(&entry.value))
            || request.entries(&self.identities.ip).any(|(_, entry)| has_address(&entry.value))
            || request.domain == LIMITS_DOMAIN
                && request
                    .entries(CLIENT_KEY)
                    .any(|(_, entry)| has_user(&entry.value) || has_address(&entry.value))
    }

    /// Finds the registered API keys that the request carries.
    pub fn quota_claims<'r>(&self, request: &'r Request) -> QuotaClaims<'r> {
        QuotaClaims::new(request, &self.identities.api_key, |key| {
            self.records().quotas.get(key).cloned()
        })
    }

    /// Gives each match the limit that an override sets for it, if one does. Returns the sorted
    /// indexes of the descriptors for which that limit is 0.
    pub fn apply_overrides(&self, matches: &mut [Match<'_>], now: Timestamp) -> Vec<usize> {
        let mut blocked = Vec::new();
        if !self.has_overrides.load(Ordering::Relaxed) {
            return blocked;
        }
        let records = self.records();
        for found in matches.iter_mut().filter(|found| found.applies()) {
            let bound = found.rule.bind(found.target.entries);
            if let Some(chosen) = records.overrides.find(found.domain(), found.rule, bound, now) {
                found.limit = found.limit.map(|limit| chosen.apply(limit));
                if found.limit.is_some_and(|limit| limit.capacity == 0) {
                    blocked.push(found.descriptor);
                }
            }
        }
        blocked.sort_unstable();
        blocked
    }

    /// The tiers that some key has, smallest first.
    pub fn tiers_in_use(&self) -> Vec<Arc<Rule>> {
        let records = self.records();
        let mut seen = hashbrown::HashSet::new();
        let mut tiers: Vec<_> =
            records.quotas.values().filter(|tier| seen.insert(&tier.name)).cloned().collect();
        tiers.sort_by_key(|tier| (tier_limit(tier).amount, tier.name.clone()));
        tiers
    }

    /// Changes must be applied in the order that the store gave them.
    pub fn apply(&self, changes: &Changes) -> Applied {
        let mut applied = Applied::default();
        if changes.complete {
            // The new copy is built aside, and the old one is freed outside the lock, so that
            // decisions wait for neither.
            let mut records = Records::default();
            applied.unreadable = records.apply(&changes.records, &self.tiers);
            (applied.lost_limits, applied.lost_quotas) = self.records().missing_from(&records);
            let old = std::mem::replace(&mut *self.records.write(), records);
            drop(old);
        } else if !changes.records.is_empty() {
            applied.unreadable = self.records.write().apply(&changes.records, &self.tiers);
        }
        if changes.complete || changes.records.iter().any(|(name, _)| name.starts_with("limit/")) {
            self.runtime_policy
                .store(Arc::new(runtime_limits::compile(self.records().limits.values())));
        }
        self.has_overrides.store(!self.records().overrides.is_empty(), Ordering::Relaxed);
        self.is_loaded.store(true, Ordering::Release);
        applied
    }
}
