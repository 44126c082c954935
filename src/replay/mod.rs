//! Runs logged requests through the limiter and a memory store, on the log's clock.
//!
//! - `log/` parses lines, and `feed` puts them in order of time with a `sorter`. `translate` turns each
//!   into Envoy's calls, with the address that `client` finds.
//! - `needs` lists what the actions must find in a log, and `coverage` what the log really had.
//! - `engine` decides each request against `counters`, and `leases` returns the ids that it gave.
//!   Responses wait for their ends in a `time_queue`.
//! - `tally`, `denials`, `timeline`, `peak_usage`, `peaks` and `sample` gather the figures.
//! - `summary` makes a [`Report`] of them with its `warnings`, and `report/` prints it.
//! - `scenario` runs the steps of a `RateLimitTest` through the same engine.

mod client;
mod counters;
mod coverage;
mod denials;
mod engine;
mod feed;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod leases;
mod log;
mod needs;
mod peak_usage;
mod peaks;
mod report;
mod sample;
mod scenario;
mod sorter;
mod summary;
mod tally;
mod time_queue;
mod timeline;
mod translate;
mod warnings;

use std::io::Read;
use std::sync::Arc;

use engine::Engine;
use feed::Feed;
pub use log::Field;
use log::Inputs;
use needs::Needs;
pub use report::Report;
pub use scenario::{Failure, run_test};
use timeline::Timeline;
use translate::Translator;

use crate::envoy::Gateway;
use crate::limiter;
use crate::policy::{Policy, Secrets, Timestamp};

/// The settings of one replay.
#[derive(Default)]
pub struct Options {
    pub fields: Vec<Field>,
    /// The gateways that are made from rules already have these hops.
    pub trusted_hops: u32,
    /// The two clusters are used for lines that name none.
    pub source_cluster: Option<String>,
    pub destination_cluster: Option<String>,
    /// How many requests are sorted in memory at once.
    pub sort_window: usize,
    pub max_counters: usize,
    /// Whether to find each identity's peak use, which takes a second store.
    pub measures_use: bool,
    pub limiter: limiter::Options,
    pub secrets: Secrets,
}

/// One log to read, and its name for messages.
pub struct Log {
    pub name: String,
    pub bytes: Box<dyn Read>,
}

/// The totals of the requests that were judged.
#[derive(Default)]
struct Totals {
    requests: u64,
    denied: u64,
    newly_denied: u64,
    newly_allowed: u64,
    span: Option<(Timestamp, Timestamp)>,
    timeline: Timeline,
}

/// Rules, and the Envoy that sends them descriptors.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub policy: &'a Arc<Policy>,
    pub gateway: &'a Gateway,
}

/// `old` is a setup to compare with.
pub fn replay(
    new: Setup<'_>,
    old: Option<Setup<'_>>,
    logs: impl Iterator<Item = anyhow::Result<Log>>,
    options: &Options,
) -> anyhow::Result<Report> {
    let mut inputs = Inputs::default();
    let setups = [new].into_iter().chain(old);
    let needs = setups.map(|one| Needs::new(one.policy, one.gateway, &options.fields, &mut inputs));
    let needs = needs.map(|needs| needs.map(Needs::without_changed_headers));
    let needs = needs.collect::<Result<Vec<_>, _>>().map_err(anyhow::Error::msg)?;
    let mut feed = Feed::new(logs, Translator::new(&needs, &inputs, options))?;
    let mut engine = Engine::new(new.policy, &needs[0], options, options.measures_use);
    let mut old = old.map(|old| Engine::new(old.policy, &needs[1], options, false));

    let mut totals = Totals::default();
    while let Some((now, event)) = feed.next()? {
        let denied = engine.decide(event.calls, now);
        if let Some((old, calls)) = old.as_mut().zip(event.old_calls) {
            match (old.decide(*calls, now), denied) {
                (false, true) => {
                    totals.newly_denied += 1;
                    engine.note_change(now);
                }
                (true, false) => {
                    totals.newly_allowed += 1;
                    old.note_change(now);
                }
                _ => {}
            }
        }
        totals.requests += 1;
        totals.denied += u64::from(denied);
        totals.span = Some((totals.span.map_or(now, |(first, _)| first), now));
        totals.timeline.add(now, 1, denied.into());
    }
    engine.end_responses(Timestamp(u64::MAX));
    summary::report(&totals, &feed, &engine, old.as_ref())
}
