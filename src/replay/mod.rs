//! Runs logged requests through the limiter and a memory store, on the log's clock.
//!
//! - `log/` parses lines, `translate` turns each into Envoy's calls, and `feed` merges the files
//!   in order of time with a `time_queue`.
//! - `needs` lists what the actions must find in a log, and `coverage` what the log really had.
//! - `engine` decides each request against `counters`, and `leases` returns the ids that it gave.
//! - `tally`, `denials`, `timeline`, `peak_usage` and `sample` gather the figures.
//! - `summary` makes a [`Report`] of them, and `report/` prints it.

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
mod report;
mod sample;
mod summary;
mod tally;
mod time_queue;
mod timeline;
mod translate;

use std::io::Read;
use std::sync::Arc;

use engine::Engine;
use feed::Feed;
pub use log::Field;
use log::Inputs;
use needs::Needs;
pub use report::Report;
use timeline::Timeline;
use translate::Translator;

use crate::limiter;
use crate::policy::{Policy, Secrets, Timestamp};

/// The settings of one replay.
#[derive(Default)]
pub struct Options {
    pub fields: Vec<Field>,
    pub trusted_hops: u32,
    /// The two clusters are used for lines that name none.
    pub source_cluster: Option<String>,
    pub destination_cluster: Option<String>,
    /// How many requests are held back for sorting.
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

/// `old` is a policy to compare with.
pub fn replay(
    policy: &Arc<Policy>,
    old: Option<&Arc<Policy>>,
    logs: Vec<Log>,
    options: &Options,
) -> anyhow::Result<Report> {
    let mut inputs = Inputs::default();
    let policies = [policy].into_iter().chain(old);
    let needs = policies.map(|policy| Needs::new(policy, &options.fields, &mut inputs));
    let needs = needs.collect::<Result<Vec<_>, _>>().map_err(anyhow::Error::msg)?;
    let mut feed = Feed::new(logs, Translator::new(&needs, &inputs, options))?;
    let mut engine = Engine::new(policy, &needs[0], options, options.measures_use);
    let mut old = old.map(|policy| Engine::new(policy, &needs[1], options, false));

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
