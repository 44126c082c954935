//! Decides logged requests under one policy, on the log's clock.

use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::FutureExt;

use super::Options;
use super::counters::Counters;
use super::peak_usage::PeakMeter;
use super::tally::Tallies;
use super::time_queue::TimeQueue;
use super::translate::Calls;
use crate::limiter::{Effect, Limiter};
use crate::policy::{Policy, Request, Timestamp};
use crate::registry::Registry;
use crate::store::Store;

/// No gateway has more responses than this open at once, so a log that implies more has wrong
/// durations.
const MAX_OPEN_RESPONSES: usize = 1_000_000;

pub struct Engine<'a> {
    limiter: Limiter,
    options: &'a Options,
    counters: Counters,
    /// The costs that are charged when their responses end.
    pending_costs: TimeQueue<Vec<Request>>,
    pub tallies: Tallies,
    pub meter: Option<PeakMeter>,
}

impl<'a> Engine<'a> {
    pub fn new(policy: &Arc<Policy>, options: &'a Options, measures_use: bool) -> Self {
        let counters = Counters::new(options.max_counters);
        let policy = Arc::new(ArcSwap::new(policy.clone()));
        let store = Store::Memory(counters.store.clone());
        Self {
            limiter: Limiter::new(
                policy,
                Arc::new(Registry::empty()),
                store,
                None,
                options.limiter.clone(),
            ),
            options,
            counters,
            pending_costs: TimeQueue::default(),
            tallies: Tallies::default(),
            meter: measures_use.then(|| PeakMeter::new(options.max_counters)),
        }
    }

    /// Says whether the request is denied.
    pub fn decide(&mut self, calls: Calls, now: Timestamp, duration_ms: u32) -> bool {
        self.settle_costs(now);
        self.tallies.start_request();
        let denied = calls.requests.before.iter().any(|request| self.call(request, now, true));
        let after = if denied { calls.after_denial } else { calls.requests.after };
        if !after.is_empty() {
            self.pending_costs.push(Timestamp(now.0 + u64::from(duration_ms)), after);
        }
        denied
    }

    /// Charges for the responses that have ended.
    pub fn settle_costs(&mut self, now: Timestamp) {
        while self
            .pending_costs
            .earliest()
            .is_some_and(|due| due <= now || self.pending_costs.len() > MAX_OPEN_RESPONSES)
            && let Some((due, requests)) = self.pending_costs.pop()
        {
            for request in &requests {
                self.call(request, due.min(now), false);
            }
        }
    }

    fn call(&mut self, request: &Request, now: Timestamp, can_deny: bool) -> bool {
        let Self { limiter, options, counters, tallies, meter, .. } = self;
        counters.at(now);
        let snapshot = limiter.snapshot(request);
        // The memory store never waits, so the decision is ready at once.
        let Some(decision) = limiter.decide(&snapshot, now, None).now_or_never() else {
            return false;
        };
        let limited = decision.counts.iter().map(|count| (&count.found, count.effect));
        let unlimited = decision.unlimited().map(|found| (found, Effect::WithinLimit));
        for (found, effect) in limited.chain(unlimited) {
            let index = tallies.index(found);
            if can_deny {
                let denies = matches!(effect, Effect::Denies | Effect::Shadowed);
                tallies.add(index, found, denies, now, &options.secrets);
            }
            if let Some(meter) = meter {
                meter.add(index, found, request.cost(&request.descriptors[found.descriptor]), now);
            }
        }
        decision.is_denied()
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
