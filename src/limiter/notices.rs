//! Warnings that traffic causes, throttled so that traffic cannot flood the log.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tracing::warn;

use crate::policy::{
    Descriptor, GENERIC_KEY, Policy, Request, SCOPE_DOMAINS, SET_MARKER, Secrets, Shown, Timestamp,
};
use crate::store::StoreError;

const QUIET_MS: u64 = 10_000;
const MAX_NAMES: usize = 20;

#[derive(Default)]
pub struct Notices {
    unknown_domain: Throttle,
    store_error: Throttle,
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

    pub fn store_error(&self, error: &StoreError, now: Timestamp) {
        if self.store_error.is_due(now) {
            warn!("answering without the store: {error}");
        }
    }
}

#[derive(Default)]
struct Throttle(AtomicU64);

impl Throttle {
    fn is_due(&self, now: Timestamp) -> bool {
        let last = self.0.load(Relaxed);
        now.0.abs_diff(last) >= QUIET_MS
            && self.0.compare_exchange(last, now.0, Relaxed, Relaxed).is_ok()
    }
}
