//! Metrics, events and traces.

use clap::Args;

use crate::cli::WrongCall;
use crate::cli::compat::Variables;
use crate::events::{Envelope, Sink};
use crate::metrics::{self, Traces};
use crate::net::Endpoint;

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
    #[arg(long, value_name = "PATH", default_value = "/metrics")]
    pub metrics_path: String,
    /// The share of a limit above which hits count as near it.
    #[arg(long, value_name = "RATIO", default_value = "0.8", value_parser = ratio)]
    near_limit_ratio: f32,
    /// The most rules with series of their own. Request values may take half.
    #[arg(long, value_name = "COUNT", default_value = "10000")]
    max_metric_series: usize,
    /// Publish breaches to stdout, an http(s):// webhook or a nats:// server. Repeat for more.
    // Text, because clap's own errors would repeat a URL's secret.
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
}

fn ratio(text: &str) -> Result<f32, &'static str> {
    text.parse()
        .ok()
        .filter(|ratio| (0.0..=1.0).contains(ratio))
        .ok_or("expected a number from 0 to 1")
}

fn word(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.contains(char::is_whitespace) {
        Err("expected text with no spaces")
    } else {
        Ok(text.into())
    }
}

impl Reporting {
    pub fn metrics(&self) -> metrics::Options {
        metrics::Options {
            enabled: self.metrics,
            near_limit_ratio: self.near_limit_ratio,
            max_series: self.max_metric_series,
        }
    }

    pub fn sinks(&self) -> Result<Vec<Sink>, WrongCall> {
        self.events
            .iter()
            .map(|text| text.parse().map_err(|cause| WrongCall(format!("--events: {cause}"))))
            .collect()
    }

    pub fn envelope(&self) -> Envelope {
        Envelope {
            kind: self.event_type.clone(),
            source: self.event_source.clone(),
            subject: self.event_subject.clone(),
            host: gethostname::gethostname().to_string_lossy().into_owned(),
        }
    }
}

/// Traces, if the standard variables ask for them.
pub fn traces(variables: &Variables) -> anyhow::Result<Option<Traces>> {
    let get = |name: &str| {
        variables
            .get(name)
            .map(|value| value.to_ascii_lowercase())
            .filter(|value| !value.is_empty())
    };
    let has_endpoint =
        get("OTEL_EXPORTER_OTLP_ENDPOINT").or(get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")).is_some();
    let is_asked =
        get("OTEL_TRACES_EXPORTER").map_or(has_endpoint, |exporters| exporters.contains("otlp"));
    if !is_asked || get("OTEL_SDK_DISABLED").is_some_and(|value| value == "true") {
        return Ok(None);
    }
    let is_named = get("OTEL_SERVICE_NAME").is_some()
        || get("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
    Ok(Some(Traces::start((!is_named).then_some("weir"))?))
}
