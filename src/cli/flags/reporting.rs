//! The flags for metrics, events and the decision log.

use std::convert::Infallible;
use std::path::PathBuf;

use anyhow::{Context, bail};
use clap::Args;

use crate::cli::UsageError;
use crate::net::Endpoint;
use crate::observe::decision_log::{DecisionLog, Destination};
use crate::observe::events::{Envelope, Sink};
use crate::observe::metrics::{self, Metrics};
use crate::policy::SafeText;

#[derive(Args)]
#[command(next_help_heading = "Metrics and events")]
pub struct Reporting {
    /// Whether each decision is recorded in the metrics.
    #[arg(long, default_value = "true")]
    metrics: bool,
    /// Also serve the metrics alone, at this address.
    #[arg(long, value_name = "ADDRESS")]
    pub metrics_addr: Option<Endpoint>,
    /// Their path at --metrics-addr.
    #[arg(long, value_name = "PATH", default_value = "/metrics", value_parser = with_leading_slash)]
    pub metrics_path: String,
    /// The share of a limit above which hits count as near it.
    #[arg(long, value_name = "RATIO", default_value = "0.8", value_parser = ratio)]
    near_limit_ratio: f32,
    /// The most rules with series of their own. Request values may take half.
    #[arg(long, value_name = "COUNT", default_value = "10000")]
    max_metric_series: usize,
    /// Publish breaches to stdout, an http(s):// webhook or a nats:// server. Repeat for more.
    // This is parsed later, because clap's errors would repeat a URL's secret.
    #[arg(long, value_name = "SINK")]
    events: Vec<String>,
    /// The events' CloudEvents type.
    #[arg(long, value_name = "TEXT", default_value = "com.qlik.v1.rate-limit.exceeded", value_parser = word)]
    event_type: String,
    /// The events' CloudEvents source.
    #[arg(long, value_name = "TEXT", default_value = "com.qlik/rate-limiter", value_parser = word)]
    event_source: String,
    /// The events' subject on NATS.
    #[arg(long, value_name = "TEXT", default_value = "system-events.rate-limit", value_parser = word)]
    event_subject: String,
    /// Write a line of JSON for each denied or shadow-denied call to this file, or to `stdout`.
    #[arg(long, value_name = "PATH")]
    decision_log: Option<PathBuf>,
    /// Write allowed calls to the decision log too.
    #[arg(long)]
    decision_log_all: bool,
}

fn with_leading_slash(path: &str) -> Result<String, Infallible> {
    Ok(format!("/{}", path.strip_prefix('/').unwrap_or(path)))
}

fn ratio(text: &str) -> Result<f32, &'static str> {
    text.parse()
        .ok()
        .filter(|ratio| (0.0..=1.0).contains(ratio))
        .ok_or("expected a number from 0 to 1")
}

fn word(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.contains(|c: char| c.is_whitespace() || c.is_control()) {
        Err("expected text with no spaces or control characters")
    } else {
        Ok(text.into())
    }
}

impl Reporting {
    pub fn metrics(&self, statsd: bool) -> metrics::Options {
        metrics::Options {
            enabled: self.metrics,
            near_limit_ratio: self.near_limit_ratio,
            max_series: self.max_metric_series,
            statsd,
        }
    }

    pub fn sinks(&self) -> Result<Vec<Sink>, UsageError> {
        self.events
            .iter()
            .map(|text| text.parse().map_err(|cause| UsageError(format!("--events: {cause}"))))
            .collect()
    }

    pub fn start_log(&self, metrics: &Metrics) -> anyhow::Result<Option<DecisionLog>> {
        let path = match &self.decision_log {
            None if self.decision_log_all => bail!(UsageError(
                "--decision-log-all needs --decision-log PATH, or --decision-log stdout".into()
            )),
            None => return Ok(None),
            Some(path) => path,
        };
        let destination = match path.to_str() {
            Some("stdout" | "-") => Destination::Stdout,
            _ => Destination::Path(path.clone()),
        };
        DecisionLog::start(destination, self.decision_log_all, metrics.log.clone())
            .map(Some)
            .with_context(|| format!("cannot open the decision log {}", path.display()))
    }

    pub fn envelope(&self) -> Envelope {
        Envelope {
            kind: self.event_type.clone(),
            source: self.event_source.clone(),
            subject: self.event_subject.clone(),
            host: SafeText::public(gethostname::gethostname().as_encoded_bytes()),
        }
    }
}
