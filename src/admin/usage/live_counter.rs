//! One counter as a rule sees it, together with its reservations and its ban.

use crate::admin::selection::LimitedRule;
use crate::policy::{Algorithm, Entry, Limit, Period, Timestamp, Unit};
use crate::store::{Companion, FoundCounter, Key, Outcome};

/// One live counter, as one rule sees it.
pub struct LiveCounter<'r> {
    pub key: Key,
    pub limited: LimitedRule<'r>,
    pub(super) entries: Vec<Entry>,
    pub limit: Limit,
    pub has_caller_limit: bool,
    pub(super) override_id: Option<String>,
    /// Its `used` includes what reservations hold.
    pub(super) outcome: Outcome,
    pub(super) held: u64,
    /// The time that is left of its ban, if it has one.
    pub(super) ban_ms: Option<u64>,
}

impl LiveCounter<'_> {
    pub fn fullness(&self) -> f64 {
        let fullness = self.outcome.used as f64 / self.limit.capacity as f64;
        if self.is_banned() { fullness.max(1.0) } else { fullness }
    }

    pub fn is_full(&self) -> bool {
        self.is_banned() || self.outcome.used >= self.limit.capacity
    }

    pub fn is_banned(&self) -> bool {
        self.ban_ms.is_some()
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.outcome.used > 0 || self.is_banned()
    }

    /// Tells this apart from the same counter under another rule.
    pub(super) fn id(&self) -> (Key, usize) {
        (self.key.clone(), self.limited.rule.address())
    }

    /// Returns the counter's own key, and then those of the companions that its limit obeys.
    pub(super) fn keys(&self, is_shadow_server: bool) -> Vec<Key> {
        let mut keys = vec![self.key.clone()];
        if self.limit.reserve > 0 {
            keys.push(self.key.companion(Companion::Reservations));
        }
        if self.limit.ban_seconds > 0 {
            let is_shadow = is_shadow_server || self.limited.rule.shadow;
            keys.push(self.key.companion(Companion::ban(is_shadow)));
        }
        keys
    }

    /// Takes in what the store has under one of its [`keys`](Self::keys), which come in their order.
    pub(super) fn learn(&mut self, found: &FoundCounter, now: Timestamp) {
        match found.key.companion_kind() {
            None => self.outcome = found.usage(self.limit, now),
            // A bucket refills, and a refund gives back, while a reservation is still open.
            Some(Companion::Reservations) => {
                self.held = found.held(self.limit, now).min(self.outcome.used);
            }
            Some(Companion::Ban | Companion::ShadowBan) => {
                let Some(period) = Period::new(Unit::Second, self.limit.ban_seconds) else {
                    return;
                };
                let ban = found.usage(Limit::new(1, period, Algorithm::TokenBucket), now);
                self.ban_ms = ban.over.then_some(ban.reset_ms);
            }
        }
    }

    /// Nobody knows when a request in flight will end, so its counter has a time only while banned.
    pub(super) fn reset_ms(&self) -> u64 {
        let own = if self.limit.is_in_flight() { 0 } else { self.outcome.reset_ms };
        match self.ban_ms {
            Some(ban) if self.outcome.over => ban.max(own),
            Some(ban) => ban,
            None => own,
        }
    }
}
