//! Warnings that traffic causes, throttled so that traffic cannot flood the log.

use hashbrown::HashMap;
use parking_lot::RwLock;
use tracing::warn;

use crate::policy::{
    Descriptor, GENERIC_KEY, Match, Policy, Request, RuleKind, SCOPE_DOMAINS, SET_MARKER, Secrets,
    Shown, Timestamp,
};
use crate::store::StoreError;
use crate::timing::Throttle;

const MAX_NAMES: usize = 20;
const MAX_LOOKED_AT: usize = 100_000;

#[derive(Default)]
pub struct Notices {
    unknown_domain: Throttle<10_000>,
    store_error: Throttle<10_000>,
    /// The rules that get looks, by id.
    looked_at: RwLock<HashMap<u64, Throttle<300_000>>>,
}

impl Notices {
    pub fn unknown_domain(
        &self,
        policy: &Policy,
        request: &Request,
        descriptor: &Descriptor,
        secrets: &Secrets,
        now: Timestamp,
    ) {
        if !self.unknown_domain.is_due(now) {
            return;
        }
        let is_scoped = SCOPE_DOMAINS.iter().any(|name| request.domain == name.as_bytes());
        let scope = descriptor
            .entries
            .iter()
            .take(2)
            .find(|entry| is_scoped && entry.key == GENERIC_KEY && entry.value != SET_MARKER);
        let asked = scope.map_or_else(
            || Shown::public(&request.domain),
            |entry| secrets.value(entry, &descriptor.entries),
        );
        let mut known = policy.domain_names();
        let more = known.len().saturating_sub(MAX_NAMES);
        known.truncate(MAX_NAMES);
        warn!(
            "unknown domain {:?}, so nothing is limited; the known domains are {known:?}{}",
            &*asked,
            if more > 0 { format!(" and {more} more") } else { String::new() },
        );
    }

    pub fn look(&self, rule: u64) {
        if self.looked_at.read().contains_key(&rule) {
            return;
        }
        let mut looked_at = self.looked_at.write();
        // Only rules that reloads have removed can fill it, and those in use are soon back.
        if looked_at.len() >= MAX_LOOKED_AT {
            looked_at.clear();
        }
        looked_at.entry(rule).or_default();
    }

    /// Warns if the rule gets looks, and says whether it does.
    pub fn dropped_cost(
        &self,
        rule: u64,
        found: &Match<'_>,
        secrets: &Secrets,
        now: Timestamp,
    ) -> bool {
        let is_due = self.looked_at.read().get(&rule).map(|throttle| throttle.is_due(now));
        if is_due == Some(true) {
            let cure = match found.rule.kind {
                RuleKind::Tree | RuleKind::Set => "give it `overdraft: true`, or pass --overdraft",
                RuleKind::Quota | RuleKind::Override => "pass --overdraft",
            };
            warn!(
                "the rule `{}` of domain `{}` gets looks, and has dropped a cost because the call was over a limit; \
                 if costs are reported after the response, its budget may never run out: {cure}",
                secrets.rule(found.rule),
                Shown::public(&**found.domain()),
            );
        }
        is_due.is_some()
    }

    pub fn store_error(&self, error: &StoreError, now: Timestamp) {
        if self.store_error.is_due(now) {
            warn!("answering without the store: {error}");
        }
    }
}
