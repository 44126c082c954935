//! One policy's counters, on the log's clock.

use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::FutureExt;

use super::Options;
use super::spread::Meter;
use super::tally::Tallies;
use super::translate::Calls;
use super::window::Window;
use crate::limiter::{Effect, Limiter};
use crate::policy::{Policy, Request, Timestamp};
use crate::registry::Registry;
use crate::store::{MemoryStore, Store};

/// More responses than this are never open at once, so beyond it the durations are wrong.
const MAX_OPEN_RESPONSES: usize = 1_000_000;
const MIN_STEPS_BETWEEN_SWEEPS: usize = 4096;

pub struct Engine<'a> {
    limiter: Limiter,
    options: &'a Options,
    counters: Counters,
    /// Costs, by when their response ends.
    owed: Window<Vec<Request>>,
    pub tallies: Tallies,
    pub meter: Option<Meter>,
}

/// A memory store that is swept by the times that it is given.
pub struct Counters {
    pub store: Arc<MemoryStore>,
    max: usize,
    /// The second of the last sweep.
    swept: u64,
    steps_to_sweep: usize,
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
            owed: Window::default(),
            tallies: Tallies::default(),
            meter: measures_use.then(|| Meter::new(options.max_counters)),
        }
    }

    /// Says whether the request is denied.
    pub fn decide(&mut self, calls: Calls, now: Timestamp, duration_ms: u32) -> bool {
        self.settle_costs(now);
        self.tallies.start_request();
        let denied = calls.requests.before.iter().any(|request| self.call(request, now, true));
        let after = if denied { calls.after_denial } else { calls.requests.after };
        if !after.is_empty() {
            self.owed.push(Timestamp(now.0 + u64::from(duration_ms)), after);
        }
        denied
    }

    /// Charges for the responses that have ended.
    pub fn settle_costs(&mut self, now: Timestamp) {
        while self
            .owed
            .earliest()
            .is_some_and(|due| due <= now || self.owed.len() > MAX_OPEN_RESPONSES)
            && let Some((due, requests)) = self.owed.pop()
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
            let index = tallies.place(found);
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

    /// The other policy let the request pass that this one has just denied.
    pub fn note_change(&mut self, now: Timestamp) {
        self.tallies.note_change(now);
    }

    pub fn evictions(&self) -> u64 {
        self.counters.evictions()
            + self.meter.as_ref().map_or(0, |meter| meter.counters.evictions())
    }
}

impl Counters {
    pub fn new(max: usize) -> Self {
        Self { store: Arc::new(MemoryStore::new(max)), max, swept: 0, steps_to_sweep: 0 }
    }

    /// A log's seconds can pass far faster than a sweep takes, so one waits for as many steps as the
    /// last left counters. A store that is full does not wait, or it would evict with no need.
    pub fn at(&mut self, now: Timestamp) -> &MemoryStore {
        self.steps_to_sweep = self.steps_to_sweep.saturating_sub(1);
        let is_due = self.steps_to_sweep == 0 || self.store.live_counters() >= self.max;
        if is_due && now.0 / 1000 > self.swept {
            self.store.sweep(now);
            self.swept = now.0 / 1000;
            self.steps_to_sweep = self.store.live_counters().max(MIN_STEPS_BETWEEN_SWEEPS);
        }
        &self.store
    }

    fn evictions(&self) -> u64 {
        self.store.evictions()
    }
}
