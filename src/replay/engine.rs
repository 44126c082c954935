//! Decides logged requests under one policy, on the log's clock.

use std::slice;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use futures_util::FutureExt;

use super::Options;
use super::counters::Counters;
use super::leases::{Links, Start, return_ids};
use super::log::Call;
use super::needs::Needs;
use super::peak_usage::{Hold, PeakMeter};
use super::tally::Tallies;
use super::time_queue::TimeQueue;
use super::translate::{Calls, HttpCalls};
use crate::limiter::{Effect, Limiter};
use crate::policy::{NO_LEASE, Policy, Request, Timestamp};
use crate::registry::Registry;
use crate::store::Store;

/// No gateway has more responses than this open at once, so a log that implies more has wrong
/// durations.
const MAX_OPEN_RESPONSES: usize = 1_000_000;

pub struct Engine<'a> {
    limiter: Limiter,
    options: &'a Options,
    has_leases: bool,
    counters: Counters,
    /// The responses of access logs that have not ended yet.
    responses: TimeQueue<Response>,
    pub links: Links,
    pub tallies: Tallies,
    pub meter: Option<PeakMeter<'a>>,
}

/// What happens when a response ends.
struct Response {
    calls: Vec<Request>,
    /// The meter gets the calls of a request that the replay denied too, but the limiter does not.
    is_denied: bool,
    holds: Vec<Hold>,
}

/// The limiter's answer to one call.
#[derive(Default)]
struct Answer {
    is_denied: bool,
    lease_id: Option<Bytes>,
    has_slots: bool,
}

/// What a call is to its request.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Deciding,
    /// It decides, and the log has no end for it although the server allowed it.
    Unlinked,
    /// It comes after the response, so Envoy ignores the answer.
    Late,
}

impl<'a> Engine<'a> {
    pub fn new(
        policy: &Arc<Policy>,
        needs: &Needs<'_>,
        options: &'a Options,
        measures_use: bool,
    ) -> Self {
        let counters = Counters::new(options.max_counters);
        let store = Store::Memory(counters.store.clone());
        Self {
            limiter: Limiter::new(
                Arc::new(ArcSwap::new(policy.clone())),
                Arc::new(Registry::empty()),
                store,
                None,
                options.limiter.clone(),
            ),
            options,
            has_leases: needs.has_leases,
            counters,
            responses: TimeQueue::default(),
            links: Links::default(),
            tallies: Tallies::default(),
            meter: measures_use
                .then(|| PeakMeter::new(policy.clone(), options.max_counters, &options.secrets)),
        }
    }

    /// Says whether the request is denied.
    pub fn decide(&mut self, calls: Calls, now: Timestamp) -> bool {
        self.end_responses(now);
        self.tallies.start_request();
        match calls {
            Calls::Http(calls) => self.decide_http(calls, now),
            Calls::Logged(call) if call.request.ends_leases() => self.decide_end(call.request, now),
            Calls::Logged(call) => self.decide_start(call, now),
        }
    }

    fn decide_http(&mut self, calls: HttpCalls, now: Timestamp) -> bool {
        let HttpCalls { requests, mut after_denial, duration_ms, lacks_costs } = calls;
        let (mut is_denied, mut ids) = (false, Vec::new());
        for request in &requests.before {
            let answer = self.call(request, now, Kind::Deciding);
            ids.extend(answer.lease_id.map(|id| (request.domain.clone(), id)));
            if answer.is_denied {
                is_denied = true;
                break;
            }
        }
        let holds = self.measure_start(&requests.before, now);
        let mut calls = requests.after;
        if self.has_leases {
            // A reservation must not stand, and deny others, only because the log lacks its cost.
            let cost = lacks_costs.then_some(0);
            return_ids(if is_denied { &mut after_denial } else { &mut calls }, ids, cost);
        }
        // Envoy answers a denied request at once, which ends the leases that earlier filters gave it.
        for request in after_denial.iter().filter(|_| is_denied) {
            self.call(request, now, Kind::Late);
        }
        let is_needed = !is_denied || self.meter.is_some();
        if is_needed && !(calls.is_empty() && holds.is_empty()) {
            let end = Timestamp(now.0 + u64::from(duration_ms));
            self.responses.push(end, Response { calls, is_denied, holds });
        }
        is_denied
    }

    /// Makes the calls for the responses that have ended.
    pub fn end_responses(&mut self, now: Timestamp) {
        while self
            .responses
            .earliest()
            .is_some_and(|due| due <= now || self.responses.len() > MAX_OPEN_RESPONSES)
            && let Some((due, Response { calls, is_denied, holds })) = self.responses.pop()
        {
            for request in calls.iter().filter(|_| !is_denied) {
                self.call(request, due.min(now), Kind::Late);
            }
            self.measure_end(&calls, holds, due.min(now));
        }
    }

    /// Decides a call of a decision log that returns no id.
    fn decide_start(&mut self, call: Call, now: Timestamp) -> bool {
        let Call { request, was_allowed, lease } = call;
        let kind = if was_allowed && lease.is_none() { Kind::Unlinked } else { Kind::Deciding };
        let Answer { is_denied, lease_id, has_slots } = self.call(&request, now, kind);
        let holds = self.measure_start(slice::from_ref(&request), now);
        self.links.newly_allowed +=
            u64::from(!was_allowed && lease.is_none() && lease_id.is_some());
        match lease {
            Some(hash) if !self.links.has_ended(&hash) => {
                self.links.open(hash, Start { is_denied, lease_id, has_slots, holds });
            }
            // No later line ends these leases, and to keep them would deny the wrong calls.
            _ if lease_id.is_some() || !holds.is_empty() => {
                let mut calls = Vec::new();
                let id = lease_id.unwrap_or(NO_LEASE.into());
                return_ids(&mut calls, vec![(request.domain, id)], Some(0));
                self.call(&calls[0], now, Kind::Late);
                self.measure_end(&calls, holds, now);
            }
            _ => {}
        }
        is_denied
    }

    /// Decides a call of a decision log that ends a request. One that the replay denied has no cost.
    fn decide_end(&mut self, mut request: Request, now: Timestamp) -> bool {
        let (was_denied, holds) = self.links.end(&mut request);
        self.measure_end(slice::from_ref(&request), holds, now);
        !was_denied && self.call(&request, now, Kind::Deciding).is_denied
    }

    fn call(&mut self, request: &Request, now: Timestamp, kind: Kind) -> Answer {
        let Self { limiter, options, counters, tallies, .. } = self;
        counters.at(now);
        let snapshot = limiter.snapshot(request);
        // The memory store never waits, so the decision is ready at once.
        let Some(mut decision) = limiter.decide(&snapshot, now, None).now_or_never() else {
            return Answer::default();
        };
        let (can_deny, mut has_slots) = (kind != Kind::Late, false);
        for count in &decision.counts {
            let index = tallies.index(&count.found);
            tallies.add_leases_and_bans(index, count, can_deny);
            if count.lease().is_some() {
                has_slots |= count.charge.limit.is_in_flight();
                tallies.all[index].unlinked += u64::from(kind == Kind::Unlinked);
            }
            if can_deny {
                let denies = matches!(count.effect, Effect::Denies | Effect::Shadowed);
                tallies.add(index, &count.found, denies, now, &options.secrets);
            }
        }
        for found in decision.unlimited().filter(|_| can_deny) {
            let index = tallies.index(found);
            tallies.add(index, found, false, now, &options.secrets);
        }
        let lease_id = decision.lease_id.take().map(Bytes::from);
        Answer { is_denied: decision.is_denied(), lease_id, has_slots }
    }

    fn measure_start(&mut self, calls: &[Request], now: Timestamp) -> Vec<Hold> {
        let Some(meter) = &mut self.meter else { return Vec::new() };
        meter.start(calls, now, &mut self.tallies)
    }

    fn measure_end(&mut self, calls: &[Request], holds: Vec<Hold>, now: Timestamp) {
        if let Some(meter) = &mut self.meter {
            meter.end(calls, holds, now, &mut self.tallies);
        }
    }

    /// Records that the other policy allowed the request which this one has just denied.
    pub fn note_change(&mut self, now: Timestamp) {
        self.tallies.note_change(now);
    }

    pub fn evictions(&self) -> u64 {
        self.counters.evictions()
            + self.meter.as_ref().map_or(0, |meter| meter.counters.evictions())
    }
}
