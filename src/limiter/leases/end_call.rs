//! Handles a call that reports the end of a request: it returns a lease id, or a late cost.

use std::time::Duration;

use hashbrown::{HashMap, HashSet};

use super::ending::{Ended, Ending};
use super::{Budget, id};
use crate::limiter::{Decision, Effect, Error, LimitResult, Limiter, Source};
use crate::policy::{Cost, Fallback, Match, NO_LEASE, Request, Timestamp};
use crate::store::{Charge, Companion, Key, Outcome};

/// Each lease costs a call to the store, so a made-up id must not have any number of them.
const MAX_PER_CALL: usize = 2 * Request::MAX_DESCRIPTORS;

/// A lease that a call asked to end.
#[derive(Debug)]
pub struct EndedLease {
    /// The key of its set. An id that cannot be read has none.
    pub set: Option<Key>,
    pub result: EndResult,
}

/// What came of asking to end a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndResult {
    Ended,
    /// The request took longer than `leaseTimeout`.
    Late,
    /// The lease had been ended or reset, or the store has lost it.
    Unknown,
    /// The id is damaged or made up.
    Invalid,
    /// The store did not answer, and Weir goes on trying.
    Failed,
}

impl EndResult {
    pub const ALL: [Self; 5] =
        [Self::Ended, Self::Late, Self::Unknown, Self::Invalid, Self::Failed];

    /// Its name in metrics and the decision log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ended => "ended",
            Self::Late => "late",
            Self::Unknown => "unknown",
            Self::Invalid => "invalid",
            Self::Failed => "failed",
        }
    }
}

/// Whether the call returns an id, or has a cost that may replace a reservation.
pub fn may_end_leases(request: &Request, matches: &[Match<'_>]) -> bool {
    request.ends_leases() || matches.iter().any(|found| is_late_cost(request, found))
}

fn is_late_cost(request: &Request, found: &Match<'_>) -> bool {
    found.limit.is_some_and(|limit| limit.reserve > 0)
        && !request.keeps_reservations
        && request.stated_cost(&request.descriptors[found.descriptor]) > Some(0)
}

/// The leases that one call ends.
#[derive(Default)]
struct Endings<'a> {
    endings: Vec<Ending>,
    /// For each ending, the limits on its counter that the call has reached.
    matches: Vec<Vec<Match<'a>>>,
    /// The indexes of the reservations, by the keys of their sets.
    by_set: HashMap<Key, Vec<usize>>,
}

/// Ends the call's leases, and records that in the decision. Returns the matches that are still to be
/// charged as in any call.
pub async fn end_leases<'a>(
    limiter: &Limiter,
    decision: &mut Decision<'a>,
    timeout: Duration,
) -> Vec<Match<'a>> {
    let (request, now) = (decision.request, decision.now);
    let mut all = Endings::of_ids(decision);
    let mut remaining = Vec::new();
    for &found in decision.matches.iter().filter(|found| found.applies()) {
        if !all.claim(request, found, now) && is_charged_as_usual(request, &found) {
            remaining.push(found);
        }
    }

    let ends: Vec<_> = all.endings.iter().map(|one| (one.set.clone(), one.lease)).collect();
    let results = limiter.ender.end(all.endings, now, timeout).await;
    for (((set, lease), matches), result) in ends.into_iter().zip(all.matches).zip(results) {
        let is_late = lease.is_some_and(|lease| lease.expires_at() <= now);
        let result = match result {
            // A cost that finds no reservation to replace is charged in full.
            Ok(Ended::Unknown) | Err(_) if lease.is_none() => {
                decision.store_error = decision.store_error.take().or(result.err());
                remaining.extend(matches);
                continue;
            }
            Err(error) => {
                if decision.options.on_store_error == Fallback::Error && !decision.options.shadow {
                    decision.verdict = Err(Error::Store(error.clone()));
                }
                decision.store_error = Some(error);
                EndResult::Failed
            }
            Ok(Ended::Settled(key, outcome)) => {
                limiter.registry.exhausted.forget(&key);
                record_cost(decision, &matches, &key, outcome);
                if is_late { EndResult::Late } else { EndResult::Ended }
            }
            Ok(_) if is_late => EndResult::Late,
            Ok(Ended::Removed) => EndResult::Ended,
            Ok(Ended::Unknown) => EndResult::Unknown,
        };
        decision.ended.push(EndedLease { set: Some(set), result });
    }
    remaining.sort_by_key(|found| found.descriptor);
    remaining
}

impl<'a> Endings<'a> {
    fn of_ids(decision: &mut Decision<'a>) -> Self {
        let request = decision.request;
        let (mut all, mut seen) = (Self::default(), HashSet::new());
        for descriptor in &request.descriptors {
            for id in descriptor.lease_ids.iter().filter(|id| *id != NO_LEASE) {
                let leases = id::decode(id);
                let Some(leases) = leases.filter(|new| seen.len() + new.len() <= MAX_PER_CALL)
                else {
                    decision.ended.push(EndedLease { set: None, result: EndResult::Invalid });
                    continue;
                };
                // A cost that comes with nothing but an id is that of every reservation.
                let cost = request
                    .stated_cost(descriptor)
                    .filter(|_| decision.policy.is_only_an_id(&request.domain, descriptor));
                for held in leases {
                    if seen.insert(held.lease.secret) {
                        all.push(Ending::new(held, cost));
                    } else if let Some(ending) = cost.and_then(|_| all.find(&held.set)) {
                        ending.cost = ending.cost.or(cost);
                    }
                }
            }
        }
        all
    }

    fn push(&mut self, ending: Ending) {
        if ending.set.companion_kind().is_some() {
            self.by_set.entry(ending.set.clone()).or_default().push(self.endings.len());
        }
        self.endings.push(ending);
        self.matches.push(Vec::new());
    }

    fn find(&mut self, set: &Key) -> Option<&mut Ending> {
        self.endings.get_mut(*self.by_set.get(set)?.first()?)
    }

    /// Makes the match's cost that of a reservation on its counter, and returns whether it did.
    fn claim(&mut self, request: &Request, found: Match<'a>, now: Timestamp) -> bool {
        let Some(limit) = found.limit.filter(|limit| !limit.is_in_flight()) else { return false };
        let descriptor = &request.descriptors[found.descriptor];
        if descriptor.is_negative_hits {
            return false;
        }
        let counter = Key::new(found.domain(), found.rule, found.target.entries, limit, now);
        let set = counter.companion(Companion::Reservations);
        // Two limits of one descriptor may share a counter, and with it a reservation.
        let is_free = |index: &&usize| {
            self.matches[**index].first().is_none_or(|other| other.descriptor == found.descriptor)
        };
        let index = match self.by_set.get(&set).and_then(|indexes| indexes.iter().find(is_free)) {
            Some(&index) => index,
            None if !request.ends_leases() && is_late_cost(request, &found) => {
                self.push(Ending { set, lease: None, budget: Budget::of(limit), cost: None });
                self.endings.len() - 1
            }
            None => return false,
        };
        let ending = &mut self.endings[index];
        ending.cost = request.stated_cost(descriptor).or(ending.cost);
        self.matches[index].push(found);
        true
    }
}

/// A call that returns an id takes no slot and checks nothing. The descriptor that has the id may be
/// a copy of the one that was counted at the start, so it counts only a cost that it states.
fn is_charged_as_usual(request: &Request, found: &Match<'_>) -> bool {
    let descriptor = &request.descriptors[found.descriptor];
    if !request.ends_leases() {
        return true;
    }
    match request.cost(descriptor) {
        _ if found.limit.is_some_and(|limit| limit.is_in_flight()) => false,
        Cost::Check => false,
        Cost::Take(_) => {
            descriptor.lease_ids.is_empty() || request.stated_cost(descriptor).is_some()
        }
        Cost::Refund(_) => true,
    }
}

/// Shows the real cost as a charge on each limit that the call reached. It has already been spent, so
/// it is never over.
fn record_cost<'a>(decision: &mut Decision<'a>, matches: &[Match<'a>], key: &Key, used: Outcome) {
    for &found in matches {
        let Some(limit) = found.limit else { continue };
        let cost = decision.request.stated_cost(&decision.request.descriptors[found.descriptor]);
        let charge = Charge::observing(key.clone(), limit, Cost::Take(cost.unwrap_or(0)));
        decision.counts.push(LimitResult {
            found,
            charge: Charge { overdraft: true, ..charge },
            outcome: Outcome { over: false, ..used },
            effect: Effect::WithinLimit,
            is_charged: true,
            source: Source::Counter,
            ban: None,
            ban_ms: 0,
        });
    }
}
