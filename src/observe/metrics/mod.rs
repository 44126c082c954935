//! The numbers that Prometheus scrapes and StatsD is sent.
//!
//! Names that start with `ratelimit_` are envoyproxy/ratelimit's, so that its dashboards keep working.
//!
//! `record` adds a decision to the metrics. `rules` counts hits by rule under the names from
//! `labels`, `leases` counts leases and bans, and `domains` counts unknown domains. `gauges`,
//! `writers` and `family` cover what is read at a scrape, `stripes` keeps threads from sharing a
//! count, and `statsd` sends the counts.

mod domains;
mod family;
mod gauges;
mod labels;
mod leases;
mod record;
mod rules;
pub mod statsd;
mod stripes;
mod writers;

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use domains::UnknownDomains;
pub use gauges::ScrapeValues;
use leases::LeaseMetrics;
use prometheus::core::Collector;
use prometheus::local::{LocalHistogram, LocalIntCounter};
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry, TextEncoder,
};
pub use rules::RuleMetrics;
use stripes::Stripes;
pub use writers::Writers;

use crate::policy::Timestamp;

/// The latency buckets start at 10 µs. The upper ones are Prometheus's defaults, which existing
/// queries may name.
const SECONDS: [f64; 19] = [
    1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5,
    1.0, 2.5, 5.0, 10.0,
];

/// The settings that say which metrics are kept.
#[derive(Clone, Debug)]
pub struct Options {
    /// Whether each decision is recorded.
    pub enabled: bool,
    pub near_limit_ratio: f32,
    pub max_series: usize,
    /// Whether to keep what only StatsD needs.
    pub statsd: bool,
}

/// What became of the decision log's lines.
#[derive(Clone)]
pub struct LogCounts {
    pub written: IntCounter,
    pub queue_full: IntCounter,
    pub write_failed: IntCounter,
    pub too_long: IntCounter,
}

/// Every metric that is counted as things happen. Others are read at a scrape; see [`ScrapeValues`].
pub struct Metrics {
    pub enabled: bool,
    registry: Registry,
    pub rules: RuleMetrics,
    leases: LeaseMetrics,
    response_time: Histogram,
    /// The first counts allowed calls, and the second denied ones.
    decisions: [IntCounter; 2],
    /// What each thread has not yet added to `response_time` and `decisions`.
    calls: Stripes<(LocalHistogram, [LocalIntCounter; 2])>,
    /// For StatsD, how many calls have taken each whole number of milliseconds.
    call_times: Option<Stripes<BTreeMap<u64, u64>>>,
    pub shadowed: IntCounter,
    pub unknown_by_domain: UnknownDomains,
    allowlisted: IntCounter,
    pub unknown_domains: IntCounter,
    pub unmatched: IntCounter,
    pub dropped_costs: IntCounter,
    pub uncharged_checks: IntCounter,
    pub log: LogCounts,
    /// This is set once the store is open.
    pub writers: OnceLock<Writers>,
    pub invalid_calls: IntCounter,
    pub failed_calls: IntCounter,
    pub store_timeouts: IntCounter,
    pub store_overloads: IntCounter,
    pub store_failures: IntCounter,
    store_latency: Histogram,
    batch_size: Histogram,
}

impl Metrics {
    pub fn new(options: &Options) -> prometheus::Result<Self> {
        let registry = Registry::new();
        let counter = |name, help| register(&registry, IntCounter::new(name, help)?);
        let counters = |name, label, help| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), &[label])?)
        };
        let histogram = |options: HistogramOpts, buckets: &[f64]| {
            register(&registry, Histogram::with_opts(options.buckets(buckets.into()))?)
        };

        let decisions = counters("weir_decisions_total", "result", "Decisions, by their result.")?;
        let errors = counters(
            "ratelimit_service_should_rate_limit_error",
            "err_type",
            "Calls that were answered with an error.",
        )?;
        let store_errors = counters(
            "weir_store_errors_total",
            "kind",
            "Decisions that the store failed, whatever was then answered.",
        )?;
        let lost_lines = counters(
            "weir_decision_log_dropped_total",
            "reason",
            "Lines that the decision log lost.",
        )?;
        let response_time = HistogramOpts::new(
            "ratelimit_service_response_time_seconds",
            "How long a decision took.",
        );
        let response_time =
            histogram(response_time.const_label("grpc_method", "ShouldRateLimit"), &SECONDS)?;
        let decisions = ["allowed", "denied"].map(|result| decisions.with_label_values(&[result]));
        let sizes = prometheus::exponential_buckets(1.0, 2.0, 11)?;
        Ok(Self {
            enabled: options.enabled,
            rules: RuleMetrics::new(options),
            leases: LeaseMetrics::new(&registry)?,
            calls: Stripes::new(|| {
                (response_time.local(), decisions.each_ref().map(IntCounter::local))
            }),
            response_time,
            decisions,
            call_times: options.statsd.then(|| Stripes::new(BTreeMap::new)),
            shadowed: counter(
                "ratelimit_service_global_shadow_mode",
                "Calls that only --shadow let through.",
            )?,
            unknown_by_domain: UnknownDomains::default(),
            allowlisted: counter(
                "weir_allowlisted_total",
                "Requests that passed because of the allowlist.",
            )?,
            unknown_domains: counter(
                "weir_unknown_domain_total",
                "Requests with a descriptor whose domain or scope is unknown.",
            )?,
            unmatched: counter(
                "weir_unmatched_descriptors_total",
                "Descriptors that reached no rule of a known domain.",
            )?,
            dropped_costs: counter(
                "weir_dropped_costs_total",
                "Costs above 1 that were not counted, by rules that get checks (a cost of 0) and have no overdraft.",
            )?,
            uncharged_checks: counter(
                "weir_uncharged_checks_total",
                "Checks of a budget that has had 1,000 checks over at least 30 s, and no cost.",
            )?,
            log: LogCounts {
                written: counter(
                    "weir_decision_log_written_total",
                    "Lines that the decision log wrote.",
                )?,
                queue_full: lost_lines.with_label_values(&["queue_full"]),
                write_failed: lost_lines.with_label_values(&["write_failed"]),
                too_long: lost_lines.with_label_values(&["too_long"]),
            },
            writers: OnceLock::new(),
            invalid_calls: errors.with_label_values(&["service_error"]),
            failed_calls: errors.with_label_values(&["redis_error"]),
            store_timeouts: store_errors.with_label_values(&["timeout"]),
            store_overloads: store_errors.with_label_values(&["overloaded"]),
            store_failures: store_errors.with_label_values(&["unavailable"]),
            store_latency: histogram(
                HistogramOpts::new(
                    "weir_store_latency_seconds",
                    "How long a round trip to Redis took.",
                ),
                &SECONDS,
            )?,
            batch_size: histogram(
                HistogramOpts::new(
                    "weir_store_batch_size",
                    "How many requests a round trip to Redis carried.",
                ),
                &sizes,
            )?,
            registry,
        })
    }

    /// Records the call when it is dropped, so that one which Envoy cancels is recorded too.
    pub fn time_call(&self) -> Option<CallTimer<'_>> {
        self.enabled.then(|| CallTimer { metrics: self, start: Instant::now(), denied: None })
    }

    /// How many calls were allowed, and how many denied.
    pub fn decisions(&self) -> [u64; 2] {
        self.collect_calls();
        self.decisions.each_ref().map(IntCounter::get)
    }

    fn collect_calls(&self) {
        for stripe in self.calls.each() {
            stripe.0.flush();
            stripe.1.iter().for_each(LocalIntCounter::flush);
        }
    }

    fn take_call_times(&self) -> BTreeMap<u64, u64> {
        let mut all = BTreeMap::new();
        let Some(stripes) = &self.call_times else { return all };
        for mut stripe in stripes.each() {
            for (millis, calls) in std::mem::take(&mut *stripe) {
                *all.entry(millis).or_default() += calls;
            }
        }
        all
    }

    pub fn round_trip(&self, requests: usize, took: Duration) {
        self.batch_size.observe(requests as f64);
        self.store_latency.observe(took.as_secs_f64());
    }

    /// Writes every metric in Prometheus's text format.
    pub fn render(&self, gauges: &ScrapeValues, now: Timestamp) -> prometheus::Result<String> {
        self.collect_calls();
        let calls =
            [(vec![("grpc_method", "ShouldRateLimit")], self.response_time.get_sample_count())];
        let mut families = self.registry.gather();
        families.push(family::counter(
            "ratelimit_service_total_requests",
            "Calls for a decision.",
            calls,
        ));
        families.extend(self.rules.families(now));
        let unknown = self.unknown_by_domain.totals();
        families.push(family::counter(
            "ratelimit_service_rate_limit_domain_not_found",
            "Descriptors whose domain or scope is unknown.",
            unknown.iter().map(|(domain, total)| (vec![("domain", &**domain)], *total)),
        ));
        families.extend(gauges.families());
        families.extend(self.writers.get().into_iter().flat_map(Writers::families));
        families.retain(|family| !family.get_metric().is_empty());
        TextEncoder::new().encode_to_string(&families)
    }
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    collector: C,
) -> prometheus::Result<C> {
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

/// Records a call's duration and result when it is dropped.
pub struct CallTimer<'a> {
    metrics: &'a Metrics,
    start: Instant,
    /// This is set once the call has a decision.
    pub denied: Option<bool>,
}

impl Drop for CallTimer<'_> {
    fn drop(&mut self) {
        let took = self.start.elapsed();
        if let Some(times) = &self.metrics.call_times {
            *times.for_this_thread().entry(took.as_millis() as u64).or_default() += 1;
        }
        let (time, decisions) = &*self.metrics.calls.for_this_thread();
        time.observe(took.as_secs_f64());
        if let Some(denied) = self.denied {
            decisions[usize::from(denied)].inc();
        }
    }
}
