//! Metrics, events and traces.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use clap::Args;

use crate::cli::WrongCall;
use crate::cli::compat::Variables;
use crate::events::{Envelope, Sink};
use crate::metrics::{self, TlsCollector, Traces};
use crate::net::Endpoint;
use crate::policy::Shown;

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
    if text.is_empty() || text.contains(|c: char| c.is_whitespace() || c.is_control()) {
        Err("expected text with no spaces or control characters")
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
            host: Shown::public(gethostname::gethostname().as_encoded_bytes()),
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
    Ok(Some(Traces::start((!is_named).then_some("weir"), tls_collector(variables)?)?))
}

/// `None` where the collector is reached in the clear.
fn tls_collector(variables: &Variables) -> anyhow::Result<Option<TlsCollector>> {
    let get = |name: &str| {
        let names = ["TRACES_", ""].map(|signal| format!("OTEL_EXPORTER_OTLP_{signal}{name}"));
        let mut values = names.iter().filter_map(|name| Some(variables.get(name)?.trim()));
        values.find(|value| !value.is_empty())
    };
    let is_clear = |endpoint: &str| {
        ["http:", "unix:"].iter().any(|scheme| endpoint.to_ascii_lowercase().starts_with(scheme))
    };
    if get("ENDPOINT").is_none_or(is_clear) {
        return Ok(None);
    }
    let path = |name| get(name).map(PathBuf::from);
    let identity = match (path("CLIENT_CERTIFICATE"), path("CLIENT_KEY")) {
        (Some(cert), Some(key)) => Some((cert, key)),
        (None, None) => None,
        _ => bail!(
            "give both OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and OTEL_EXPORTER_OTLP_CLIENT_KEY"
        ),
    };
    let timeout = get("TIMEOUT").and_then(|millis| millis.parse::<u32>().ok()).unwrap_or(10_000);
    Ok(Some(TlsCollector {
        is_grpc: get("PROTOCOL").is_some_and(|protocol| protocol.eq_ignore_ascii_case("grpc")),
        timeout: Duration::from_millis(timeout.into()),
        ca: path("CERTIFICATE"),
        identity,
    }))
}
