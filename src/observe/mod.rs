//! Tells operators what was decided. Everything here reads a [`Decision`], and none of it can delay
//! or change one: every table and queue is bounded, and drops what does not fit.
//!
//! - `metrics` keeps the numbers for Prometheus and StatsD. To add one, declare it in `Metrics`,
//!   count it in `metrics/record.rs`, and list it in `docs/reference/metrics.md`. A value that
//!   another part keeps goes in `ScrapeValues` instead, which `src/http/scrape.rs` fills in.
//! - `events` says when a counter goes over its limit.
//! - `decision_log` writes a line for each denial, or for every call.
//! - `log_queue` keeps the program's own log from blocking, and `drain` bounds a stop's wait for it.
//! - `traces` makes a span of each call.
//! - `unmatched` lists the descriptors that match no rule.
//! - `warnings` logs what traffic shows to be wrong with the setup.

pub mod decision_log;
mod drain;
pub mod events;
pub mod log_queue;
pub mod metrics;
pub mod traces;
pub mod unmatched;
mod warnings;

use std::sync::Arc;

use decision_log::DecisionLog;
use events::BreachDetector;
use http::HeaderMap;
use metrics::{CallTimer, Metrics};
use traces::{Span, Traces};
use unmatched::{Miss, Unmatched};
use warnings::TrafficWarnings;

use crate::limiter::{Decision, Error};
use crate::policy::{Request, SafeText, Secrets, Target};

/// Passes each decision to everything that reports on it.
pub struct Observer {
    pub metrics: Arc<Metrics>,
    pub breaches: BreachDetector,
    pub log: Option<DecisionLog>,
    pub traces: Option<Arc<Traces>>,
    pub unmatched: Arc<Unmatched>,
    warnings: TrafficWarnings,
    secrets: Arc<Secrets>,
}

/// A call that is being decided. If it is cancelled, dropping this still times it and ends its span.
pub struct Observation<'a> {
    observer: &'a Observer,
    headers: &'a HeaderMap,
    span: Option<Box<Span>>,
    timer: Option<CallTimer<'a>>,
}

impl Observer {
    /// It starts with no decision log and no traces.
    pub fn new(metrics: Arc<Metrics>, breaches: BreachDetector, secrets: Arc<Secrets>) -> Self {
        let (unmatched, warnings) = Default::default();
        Self { metrics, breaches, log: None, traces: None, unmatched, warnings, secrets }
    }

    pub fn start<'a>(&'a self, request: &Request, headers: &'a HeaderMap) -> Observation<'a> {
        let span = self.traces.as_ref().map(|traces| Box::new(traces.span(request, headers)));
        Observation { observer: self, headers, span, timer: self.metrics.time_call() }
    }

    /// Counts the descriptors that reached no rule, and warns of an unknown domain.
    fn record_unmatched(&self, decision: &Decision<'_>) {
        let Decision { request, policy, now, .. } = *decision;
        let mut first_unknown = None;
        let mut unknown_count = 0;
        for index in decision.unmatched() {
            let descriptor = &request.descriptors[index];
            let miss = match policy.target(&request.domain, &descriptor.entries) {
                Some(Target { domain, entries, is_set }) => {
                    self.metrics.unmatched.inc();
                    Miss { domain: domain.name.as_bytes(), entries, is_set }
                }
                None => {
                    first_unknown.get_or_insert(descriptor);
                    unknown_count += 1;
                    Miss { domain: &request.domain, entries: &descriptor.entries, is_set: false }
                }
            };
            if !decision.has_quota(index) {
                self.unmatched.add(&miss, policy, &self.secrets, now);
            }
        }
        // While config is still arriving, a domain is not unknown but late.
        if let Some(descriptor) = first_unknown
            && decision.verdict != Err(Error::NoPolicy)
        {
            self.metrics.unknown_domains.inc();
            self.metrics.unknown_by_domain.add(&SafeText::public(&request.domain), unknown_count);
            self.warnings.unknown_domain(decision, descriptor, &self.secrets);
        }
    }
}

impl Observation<'_> {
    pub fn finish(mut self, decision: &Decision<'_>) {
        let Observer { metrics, breaches, log, warnings, secrets, .. } = self.observer;
        self.observer.record_unmatched(decision);
        metrics.record(decision, secrets);
        warnings.check(decision, metrics, secrets);
        breaches.check(decision, self.headers);
        if let Some(log) = log {
            log.record(decision, secrets);
        }
        if let (Some(timer), Ok(verdict)) = (&mut self.timer, &decision.verdict) {
            timer.denied = Some(verdict.is_denied());
        }
        if let Some(span) = self.span {
            span.end(&decision.verdict);
        }
    }
}
