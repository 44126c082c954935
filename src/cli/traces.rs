//! Sets up traces, which are configured by variables and have no flags.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;

use super::compat::Variables;
use crate::net::Trust;
use crate::observe::traces::{TlsCollector, TraceSettings, Traces};

/// Starts traces if the standard variables ask for them, or if envoyproxy/ratelimit's variables
/// gave `compat_settings`.
pub fn start(
    variables: &Variables,
    compat_settings: Option<TraceSettings>,
) -> anyhow::Result<Option<Traces>> {
    let get = |name: &str| {
        variables
            .get(name)
            .map(|value| value.to_ascii_lowercase())
            .filter(|value| !value.is_empty())
    };
    let has_endpoint =
        get("OTEL_EXPORTER_OTLP_ENDPOINT").or(get("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")).is_some();
    let is_requested =
        get("OTEL_TRACES_EXPORTER").map_or(has_endpoint, |exporters| exporters.contains("otlp"));
    if !is_requested && compat_settings.is_none()
        || get("OTEL_SDK_DISABLED").is_some_and(|value| value == "true")
    {
        return Ok(None);
    }
    let is_named = get("OTEL_SERVICE_NAME").is_some()
        || get("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
    let service = (!is_named).then(|| ("service.name", "weir".to_owned())).into_iter().collect();
    let settings = compat_settings.unwrap_or(TraceSettings { service, ..TraceSettings::default() });
    let collector = tls_collector(variables, settings.is_grpc)?;
    Ok(Some(Traces::start(settings, collector)?))
}

/// Returns `None` if the collector is reached without TLS.
fn tls_collector(
    variables: &Variables,
    is_grpc: Option<bool>,
) -> anyhow::Result<Option<TlsCollector>> {
    let get = |name: &str| {
        let names = ["TRACES_", ""].map(|signal| format!("OTEL_EXPORTER_OTLP_{signal}{name}"));
        let mut values = names.iter().filter_map(|name| Some(variables.get(name)?.trim()));
        values.find(|value| !value.is_empty())
    };
    let is_plaintext = |endpoint: &str| {
        ["http:", "unix:"].iter().any(|scheme| endpoint.to_ascii_lowercase().starts_with(scheme))
    };
    if get("ENDPOINT").is_none_or(is_plaintext) {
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
        is_grpc: is_grpc
            .unwrap_or(get("PROTOCOL").is_some_and(|name| name.eq_ignore_ascii_case("grpc"))),
        timeout: Duration::from_millis(timeout.into()),
        trust: Trust { ca: path("CERTIFICATE"), identity },
    }))
}
