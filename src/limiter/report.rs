//! Tells metrics and events what a decision did to each counter.

use std::cell::LazyCell;
use std::hash::BuildHasher;
use std::sync::Arc;

use super::unmatched::Miss;
use super::{Call, Error, Limiter, Plan};
use crate::admin::{CLIENT_KEY, LIMITS_DOMAIN};
use crate::events::{Breach, NotEnforced, traceparent};
use crate::metrics::Hit;
use crate::policy::{
    Algorithm, Cost, Entry, Match, Policy, Request, RuleKind, Shown, Target, Timestamp,
};
use crate::store::{Charge, Outcome, StoreError, every_group_is_over};

impl Limiter {
    pub(super) fn report(
        &self,
        call: Call<'_>,
        policy: &Arc<Policy>,
        plan: &Plan<'_>,
        outcomes: &[Outcome],
        denied: bool,
    ) {
        let Call { request, headers, now } = call;
        let (identities, secrets) = (&self.admin.identities, &*self.admin.secrets);
        let identity = |key| request.entries(key).next();
        let shown = |(descriptor, entry): (usize, &Entry)| {
            secrets.value(entry, &request.descriptors[descriptor].entries)
        };
        let user = self.events.has_sinks().then(|| identity(&identities.user)).flatten();
        let every_group_is_over = LazyCell::new(|| every_group_is_over(&plan.charges, outcomes));

        for ((charge, found), outcome) in plan.charges.iter().zip(&plan.matches).zip(outcomes) {
            let cost = match charge.cost {
                Cost::Take(cost) => cost,
                Cost::Look => 0,
                Cost::Refund(_) => continue,
            };
            let is_counted = charge.always_counts() || !(outcome.over || denied);
            if cost == 0 || cost > 1 && !is_counted {
                self.watch_for_late_costs(found, charge, now);
            }
            self.watch_for_uncharged_budget(call, found, charge.cost, outcome);
            let after = if is_counted { outcome.used } else { outcome.used.saturating_add(cost) };
            if self.metrics.enabled {
                self.metrics.rules.record(
                    found,
                    &Hit {
                        cost,
                        over: outcome.over,
                        is_charged: is_counted,
                        after,
                        capacity: charge.limit.capacity.into(),
                    },
                    secrets,
                );
            }
            let contributor = user.filter(|_| cost > 0 && !found.is_keyed_by(&identities.user));
            if contributor.is_none() && !(outcome.over && self.events.wants_more(now)) {
                continue;
            }

            let counter = self.hasher.hash_one(&charge.key);
            let period_left = if charge.limit.algorithm == Algorithm::FixedWindow {
                outcome.reset_ms
            } else {
                charge.limit.period.millis()
            };
            if let Some(user @ (_, entry)) = contributor {
                let user = (self.hasher.hash_one(&entry.value), || shown(user));
                self.events.contributors.add(counter, user, cost, period_left, now);
            }
            if !outcome.over {
                continue;
            }
            let is_spared = self.options.is_spared(found.rule, *every_group_is_over);
            let spared = is_spared.then(|| Charge { key: charge.key.spared(), ..charge.clone() });
            let announced = spared.as_ref().unwrap_or(charge);
            let breach_id = spared.as_ref().map_or(counter, |one| self.hasher.hash_one(&one.key));
            if self.events.seen.has(breach_id, now) {
                continue;
            }
            self.events.seen.set(breach_id, Timestamp(now.0 + period_left));
            let mut breach = Breach {
                user: identity(&identities.user).map(shown),
                tenant: identity(&identities.tenant).map(shown),
                traceparent: traceparent(headers),
                ..self.breach(found, charge, outcome, is_spared, now)
            };
            breach.users = match &breach.user {
                Some(user) if found.is_keyed_by(&identities.user) => {
                    vec![(user.clone(), after.min(u32::MAX.into()))]
                }
                _ => self.events.contributors.top(counter),
            };
            let breach = Arc::new(breach);
            self.events.note(breach.clone());
            self.announcer
                .iter()
                .for_each(|announcer| announcer.offer(breach_id, announced, &breach, policy));
        }
    }

    pub(super) fn report_unlimited(&self, request: &Request, matches: &[Match<'_>]) {
        for found in matches
            .iter()
            .filter(|found| found.limit.is_none() && found.applies() && self.metrics.enabled)
        {
            if let Cost::Take(cost) = request.cost(&request.descriptors[found.descriptor]) {
                let hit = Hit { cost, over: false, is_charged: true, after: 0, capacity: 0 };
                self.metrics.rules.record(found, &hit, &self.admin.secrets);
            }
        }
    }

    /// A gateway that looks first reports the cost afterwards, and then no budget runs out if costs
    /// that do not fit are dropped.
    fn watch_for_late_costs(&self, found: &Match<'_>, charge: &Charge, now: Timestamp) {
        if charge.keeps_late_costs() {
            return;
        }
        let rule = self.metrics.rules.id(found.domain(), found.rule);
        if charge.cost == Cost::Look {
            self.notices.look(rule);
        } else if self.notices.dropped_cost(rule, found, &self.admin.secrets, now) {
            self.metrics.dropped_costs.inc();
        }
    }

    fn breach(
        &self,
        found: &Match<'_>,
        charge: &Charge,
        outcome: &Outcome,
        is_spared: bool,
        now: Timestamp,
    ) -> Breach {
        let descriptor = found.target.entries;
        let (secrets, bound) = (&self.admin.secrets, found.rule.bind(descriptor));
        let entries: Vec<&Entry> = match found.rule.kind {
            RuleKind::Override => descriptor.iter().collect(),
            _ => bound.map(|(_, entry)| entry).collect(),
        };
        let is_runtime_client = **found.domain() == *LIMITS_DOMAIN && found.is_keyed_by(CLIENT_KEY);
        let pair = |entry: &&Entry| {
            let (key, value) = secrets.hide_entry(entry, descriptor);
            [key, value].map(Shown::public)
        };
        Breach {
            at: now,
            until: Timestamp(now.0 + outcome.reset_ms),
            domain: found.domain().clone(),
            rule: found.rule.clone(),
            limit: charge.limit,
            entries: entries.iter().map(|entry| secrets.entry(entry, descriptor)).collect(),
            pairs: entries.iter().map(pair).collect(),
            not_enforced: match is_spared {
                true => Some(NotEnforced::QuotaMode),
                false => {
                    (found.rule.shadow || self.options.shadow).then_some(NotEnforced::ShadowMode)
                }
            },
            is_one_callers: self.admin.identities.is_one_callers(found) || is_runtime_client,
            user: None,
            tenant: None,
            users: Vec::new(),
            traceparent: None,
        }
    }

    /// Counts the descriptors that reached no rule, and warns of an unknown domain. It is an error if
    /// the domain may be among those that have not arrived yet.
    pub(super) fn report_unmatched(
        &self,
        call: Call<'_>,
        policy: &Arc<Policy>,
        matches: &[Match<'_>],
        quotas: &[Match<'_>],
    ) -> Result<(), Error> {
        let Call { request, now, .. } = call;
        let (mut lost, mut count) = (None, 0);
        for (index, descriptor) in request.descriptors.iter().enumerate() {
            if matches.binary_search_by_key(&index, |found| found.descriptor).is_ok() {
                continue;
            }
            let miss = match policy.target(&request.domain, &descriptor.entries) {
                Some(Target { domain, entries, is_set }) => {
                    self.metrics.unmatched.inc();
                    Miss { domain: domain.name.as_bytes(), entries, is_set }
                }
                None => {
                    (lost, count) = (lost.or(Some(descriptor)), count + 1);
                    Miss { domain: &request.domain, entries: &descriptor.entries, is_set: false }
                }
            };
            if !quotas.iter().any(|found| found.descriptor == index) {
                self.unmatched.add(&miss, policy, &self.admin.secrets, now);
            }
        }
        match lost {
            Some(_) if policy.is_partial && !self.options.shadow => return Err(Error::NoPolicy),
            Some(descriptor) => {
                self.metrics.unknown_domains.inc();
                self.metrics.unknown.add(&Shown::public(&request.domain), count);
                self.notices.unknown_domain(policy, request, descriptor, &self.admin.secrets, now);
            }
            None => {}
        }
        Ok(())
    }

    pub(super) fn report_store_error(&self, error: &StoreError, now: Timestamp) {
        match error {
            StoreError::Timeout(_) => self.metrics.store_timeouts.inc(),
            StoreError::Overloaded => self.metrics.store_overloads.inc(),
            StoreError::Unavailable(_) => self.metrics.store_failures.inc(),
        }
        self.notices.store_error(error, now);
    }
}
