//! The record of one decision. The reply, the metrics, events, the decision log and replay all read it.

use std::sync::Arc;

use super::Options;
use super::leases::EndedLease;
use super::plan::Plan;
use crate::policy::{Cost, Match, Matches, Policy, Request, RuleKind, Timestamp};
use crate::registry::LIMITS_DOMAIN;
use crate::store::{Charge, Lease, Outcome, StoreError, every_group_is_over, is_denied};

/// What the limiter made of one request.
pub struct Decision<'a> {
    pub request: &'a Request,
    /// The policy that was in force.
    pub policy: &'a Arc<Policy>,
    pub options: &'a Options,
    pub now: Timestamp,
    pub verdict: Result<Verdict, Error>,
    /// Every rule that the request reached, whether it applied or not, and then its quotas.
    pub matches: Matches<'a>,
    /// There is one for each limit that applied, except those that a block or a store error left
    /// without an answer.
    pub counts: Vec<LimitResult<'a>>,
    /// If the store failed, it may or may not have counted the request.
    pub store_error: Option<StoreError>,
    /// The id of the leases that the request took. Whoever has it can end them.
    pub lease_id: Option<String>,
    /// The leases that the call asked to end.
    pub ended: Vec<EndedLease>,
}

/// Whether a request may pass, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Allowed,
    /// It is allowed without being matched or counted.
    Allowlisted,
    Denied,
    /// It is allowed, and would be denied but for `--shadow`.
    ShadowDenied,
    /// It is denied only because the store failed. The caller exceeded nothing.
    Unavailable,
}

/// Why a request has no verdict.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// This is the caller's fault, and never an end user's.
    #[error("{0}")]
    Invalid(String),
    #[error("no config is loaded yet")]
    NoPolicy,
    #[error(transparent)]
    Store(StoreError),
}

/// What happened to one limit's counter.
pub struct LimitResult<'a> {
    pub found: Match<'a>,
    pub charge: Charge,
    pub outcome: Outcome,
    pub effect: Effect,
    /// Whether the counter took the cost.
    pub is_charged: bool,
    pub source: Source,
    /// With a ban the outcome is over, and its reset time is no earlier than the ban's end.
    pub ban: Option<Ban>,
    /// How long the ban has left. The reset time is longer if the counter stays full after it.
    pub ban_ms: u64,
}

/// How a ban bears on a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ban {
    /// This request's denial started it.
    Started,
    InForce,
}

/// Where an outcome comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A store answered.
    Counter,
    /// No store was needed, because the limit is 0 or the counter was seen exhausted.
    Known,
    /// It is only what `--on-store-error deny` assumes.
    Assumed,
}

/// What a counter meant for its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    WithinLimit,
    /// It is over, and denies the request unless `--shadow` is on.
    Denies,
    /// It is over, and its rule is in shadow mode.
    Shadowed,
    /// It is over, and another quota group of the call had room.
    Spared,
}

impl Verdict {
    pub fn is_denied(self) -> bool {
        matches!(self, Self::Denied | Self::Unavailable)
    }
}

impl LimitResult<'_> {
    /// What the request asked to take, which for a check is 0. A refund has none.
    pub fn cost(&self) -> Option<u64> {
        match self.charge.cost {
            Cost::Take(cost) => Some(cost),
            Cost::Check => Some(0),
            Cost::Refund(_) => None,
        }
    }

    /// What is in use, together with this request's cost even if that was not charged.
    pub fn demand(&self) -> u64 {
        let uncharged = if self.is_charged { 0 } else { self.cost().unwrap_or(0) };
        self.outcome.used.saturating_add(uncharged)
    }

    pub fn remaining(&self) -> u64 {
        match self.ban {
            Some(_) => 0,
            None => self.charge.limit.capacity.saturating_sub(self.outcome.used),
        }
    }

    /// The slot or reservation that the request took on this counter.
    pub fn lease(&self) -> Option<Lease> {
        self.charge.lease.filter(|_| self.is_charged)
    }
}

impl<'a> Decision<'a> {
    pub(super) fn new(
        request: &'a Request,
        policy: &'a Arc<Policy>,
        options: &'a Options,
        now: Timestamp,
    ) -> Self {
        Self {
            request,
            policy,
            options,
            now,
            verdict: Ok(Verdict::Allowed),
            matches: Matches::new(),
            counts: Vec::new(),
            store_error: None,
            lease_id: None,
            ended: Vec::new(),
        }
    }

    /// Records the plan's outcomes, and the verdict that follows. `source` says where the outcome at
    /// an index comes from, and those that are assumed must be last.
    pub(super) fn settle(
        &mut self,
        mut plan: Plan<'a>,
        outcomes: &[Outcome],
        source: impl Fn(usize) -> Source,
    ) {
        let real =
            (0..outcomes.len()).take_while(|&index| source(index) != Source::Assumed).count();
        let is_really_denied = if real == outcomes.len() {
            is_denied(&plan.charges, outcomes)
        } else {
            // The assumed counters stay in, so that their quota groups count as having room.
            let mut real_outcomes = outcomes[..real].to_vec();
            real_outcomes.resize(outcomes.len(), Outcome::default());
            is_denied(&plan.charges, &real_outcomes)
        };
        if is_really_denied {
            self.verdict = Ok(Verdict::Denied);
        } else if real < outcomes.len() && is_denied(&plan.charges, outcomes) {
            self.verdict = Ok(Verdict::Unavailable);
        }
        let no_group_has_room = self.is_denied() && every_group_is_over(&plan.charges, outcomes);

        self.counts.reserve_exact(plan.charges.len());
        for (index, charge) in plan.charges.drain(..).enumerate() {
            let (found, outcome) = (plan.matches[index], outcomes[index]);
            let effect = if !outcome.over {
                Effect::WithinLimit
            } else if found.rule.shadow {
                Effect::Shadowed
            } else if found.rule.is_in_quota_mode(self.options.quota_mode) && !no_group_has_room {
                Effect::Spared
            } else {
                Effect::Denies
            };
            let source = source(index);
            let is_charged = source == Source::Counter
                && (charge.always_counts() || !(outcome.over || is_really_denied));
            self.counts.push(LimitResult {
                found,
                charge,
                outcome,
                effect,
                is_charged,
                source,
                ban: None,
                ban_ms: 0,
            });
        }
    }

    pub fn is_denied(&self) -> bool {
        self.verdict.as_ref().is_ok_and(|verdict| verdict.is_denied())
    }

    /// The counts that are not merely assumed.
    pub fn real_counts(&self) -> impl Iterator<Item = &LimitResult<'a>> {
        self.counts.iter().filter(|count| count.source != Source::Assumed)
    }

    /// The rules that applied and have no limit.
    pub fn unlimited(&self) -> impl Iterator<Item = &Match<'a>> {
        self.matches.iter().filter(|found| found.applies() && found.limit.is_none())
    }

    /// The index of each descriptor that was looked up in the policy and reached no rule there.
    pub fn unmatched(&self) -> impl Iterator<Item = usize> {
        let was_looked_up = self.request.domain != LIMITS_DOMAIN
            && !matches!(self.verdict, Ok(Verdict::Allowlisted) | Err(Error::Invalid(_)));
        let count = if was_looked_up { self.request.descriptors.len() } else { 0 };
        let (rules, _) = self.rules_and_quotas();
        let Request { domain, descriptors, .. } = self.request;
        (0..count)
            .filter(|index| rules.binary_search_by_key(index, |found| found.descriptor).is_err())
            .filter(|index| !self.policy.is_only_an_id(domain, &descriptors[*index]))
    }

    /// Whether the descriptor at this index carries an API key that has a quota.
    pub fn has_quota(&self, descriptor: usize) -> bool {
        let (_, quotas) = self.rules_and_quotas();
        quotas.iter().any(|found| found.descriptor == descriptor)
    }

    fn rules_and_quotas(&self) -> (&[Match<'a>], &[Match<'a>]) {
        self.matches
            .split_at(self.matches.partition_point(|found| found.rule.kind != RuleKind::Quota))
    }

    /// Whether a descriptor's domain is unknown, and may be among those that have not arrived yet.
    pub(super) fn may_lack_rules(&self) -> bool {
        let Request { domain, descriptors, .. } = self.request;
        let is_unknown =
            |index: usize| self.policy.target(domain, &descriptors[index].entries).is_none();
        self.policy.is_partial && !self.request.ends_leases() && self.unmatched().any(is_unknown)
    }
}
