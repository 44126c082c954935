//! Finds the counters that a decision took over their limits, and describes each breach.

use std::hash::BuildHasher;
use std::sync::Arc;

use http::HeaderMap;

use super::Events;
use super::announcer::Announcer;
use super::breach::{Breach, NotEnforced, traceparent};
use crate::limiter::{Decision, Effect, LimitResult};
use crate::policy::{
    Algorithm, Entry, Identities, Limit, Period, Request, RuleKind, SafeText, Timestamp, Unit,
};
use crate::registry::{CLIENT_KEY, LIMITS_DOMAIN};
use crate::store::{Companion, MemoryStore, Store};

/// Turns decisions into events.
pub struct BreachDetector {
    pub events: Arc<Events>,
    /// There is none without a sink, when breaches are only for the status page.
    announcer: Option<Announcer>,
    identities: Identities,
    /// Counters and users are known here by their hashes.
    hasher: hashbrown::DefaultHashBuilder,
}

impl BreachDetector {
    pub fn start(
        events: Arc<Events>,
        identities: Identities,
        store: Store,
        local: Option<Arc<MemoryStore>>,
    ) -> Self {
        let announcer = events.has_sinks().then(|| Announcer::start(store, local, events.clone()));
        Self { events, announcer, identities, hasher: Default::default() }
    }

    pub fn check(&self, decision: &Decision<'_>, headers: &HeaderMap) {
        // A refund is never a breach.
        for count in decision.real_counts().filter(|count| count.cost().is_some()) {
            if self.events.has_sinks() {
                self.add_contributor(decision, count);
            }
            if count.outcome.over && self.events.wants_more(decision.now) {
                self.report_breach(decision, count, headers);
            }
        }
    }

    /// Returns when every breach so far has been sent or given up.
    pub async fn flush(&self) {
        if let Some(announcer) = &self.announcer {
            announcer.drained().await;
        }
        self.events.flush().await;
    }

    /// An event about a shared counter names its heaviest users.
    fn add_contributor(&self, decision: &Decision<'_>, count: &LimitResult<'_>) {
        let (request, user_key) = (decision.request, &self.identities.user);
        let Some(cost @ 1..) = count.cost() else { return };
        let Some((_, entry)) = request.entries(user_key).next() else { return };
        if count.found.is_keyed_by(user_key) {
            return;
        }
        let name = || self.identity(request, user_key).unwrap_or_default();
        let user = (self.hasher.hash_one(&entry.value), name);
        let counter = self.hasher.hash_one(&count.charge.key);
        self.events.contributors.add(counter, user, cost, period_left(count), decision.now);
    }

    fn report_breach(&self, decision: &Decision<'_>, count: &LimitResult<'_>, headers: &HeaderMap) {
        // A ban, and a breach that denied nothing, have keys of their own. Each is then announced
        // although the counter has had another breach in its period.
        let own_key = if count.ban.is_some() {
            let is_shadow = decision.options.shadow || count.found.rule.shadow;
            Some(count.charge.key.companion(Companion::ban(is_shadow)))
        } else {
            (count.effect == Effect::Spared).then(|| count.charge.key.for_undenied_breach())
        };
        let key = own_key.as_ref().unwrap_or(&count.charge.key);
        let id = self.hasher.hash_one(key);
        if self.events.seen.has(id, decision.now) {
            return;
        }
        self.events.seen.set(id, Timestamp(decision.now.0 + period_left(count)));
        let breach = Arc::new(self.describe(decision, count, headers));
        self.events.note(breach.clone());
        if let Some(announcer) = &self.announcer {
            announcer.offer(id, (key, event_rate(count)), &breach, decision.policy);
        }
    }

    fn describe(
        &self,
        decision: &Decision<'_>,
        count: &LimitResult<'_>,
        headers: &HeaderMap,
    ) -> Breach {
        let (found, secrets) = (&count.found, &self.events.secrets);
        let descriptor = found.target.entries;
        let entries: Vec<&Entry> = match found.rule.kind {
            RuleKind::CallerLimit => descriptor.iter().collect(),
            _ => found.rule.bind(descriptor).map(|(_, entry)| entry).collect(),
        };
        let pair = |entry: &&Entry| {
            let (key, value) = secrets.hide_entry(entry, descriptor);
            [key, value].map(SafeText::public)
        };
        let not_enforced = match count.effect {
            Effect::Spared => Some(NotEnforced::QuotaMode),
            Effect::Shadowed => Some(NotEnforced::ShadowMode),
            _ => decision.options.shadow.then_some(NotEnforced::ShadowMode),
        };
        let user = self.identity(decision.request, &self.identities.user);
        let users = match &user {
            Some(user) if found.is_keyed_by(&self.identities.user) => {
                vec![(user.clone(), count.demand().min(u32::MAX.into()))]
            }
            _ => self.events.contributors.top(self.hasher.hash_one(&count.charge.key)),
        };
        let is_runtime_client = **found.domain() == *LIMITS_DOMAIN && found.is_keyed_by(CLIENT_KEY);
        Breach {
            at: decision.now,
            until: Timestamp(decision.now.0 + count.outcome.reset_ms),
            banned_until: count.ban.map(|_| Timestamp(decision.now.0 + count.ban_ms)),
            domain: found.domain().clone(),
            rule: found.rule.clone(),
            limit: count.charge.limit,
            entries: entries.iter().map(|entry| secrets.entry(entry, descriptor)).collect(),
            pairs: entries.iter().map(pair).collect(),
            not_enforced,
            is_per_caller: self.identities.is_per_caller(found) || is_runtime_client,
            user,
            tenant: self.identity(decision.request, &self.identities.tenant),
            users,
            traceparent: traceparent(headers),
        }
    }

    /// The request's first value for this key, masked if it is secret.
    fn identity(&self, request: &Request, key: &str) -> Option<SafeText> {
        let (descriptor, entry) = request.entries(key).next()?;
        Some(self.events.secrets.value(entry, &request.descriptors[descriptor].entries))
    }
}

/// How many milliseconds pass before another breach of this counter is reported.
fn period_left(count: &LimitResult<'_>) -> u64 {
    let rate = event_rate(count);
    match rate.algorithm {
        _ if count.ban.is_some() => count.ban_ms,
        Algorithm::FixedWindow => count.outcome.reset_ms,
        _ => rate.period.millis(),
    }
}

/// Returns the limit that allows one event for each period or ban. A limit on requests in flight has
/// no period, and may be reached many times a second.
fn event_rate(count: &LimitResult<'_>) -> Limit {
    let limit = count.charge.limit;
    let ban = count.ban.and_then(|_| Period::new(Unit::Second, limit.ban_seconds));
    match (ban, limit.algorithm) {
        (Some(length), _) => Limit::new(1, length, Algorithm::SlidingWindow),
        (None, Algorithm::FixedWindow) => Limit::new(1, limit.period, Algorithm::FixedWindow),
        (None, Algorithm::InFlight) => Limit::new(1, Unit::Minute, Algorithm::SlidingWindow),
        (None, _) => Limit::new(1, limit.period, Algorithm::SlidingWindow),
    }
}
