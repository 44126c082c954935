//! A real Envoy, in front of an upstream that answers every request.

use std::fs;
use std::sync::LazyLock;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{
    Http, LONG_TIMEOUTS, Process, Weir, free_port, output, serve_http, stay_inside_window, tool,
    weir,
};

/// What Envoy proxies to. It answers 200 to everything, at a cost of 60 tokens.
static UPSTREAM: LazyLock<u16> = LazyLock::new(|| {
    serve_http(axum::Router::new().fallback(async || ([("x-tokens", "60")], "upstream")))
});

pub struct Envoy {
    pub http: Http,
    pub process: Process,
    _folder: TempDir,
}

impl Envoy {
    /// Runs the example bootstrap against `weir`, after `change` has edited it.
    pub fn example(weir: &Weir, change: impl FnOnce(&mut Value)) -> Self {
        Self::example_at(weir.grpc_port(), change)
    }

    /// Runs the example bootstrap with the rate limit service on `rls_port`.
    pub fn example_at(rls_port: &str, change: impl FnOnce(&mut Value)) -> Self {
        let port = free_port();
        let text = fs::read_to_string("deploy/envoy/bootstrap.yaml")
            .unwrap()
            .replace(": 8000 ", &format!(": {} ", *UPSTREAM))
            .replace(": 8081 ", &format!(": {rls_port} "))
            .replace(": 10000 ", &format!(": {port} "));
        Self::start(&text, port, change)
    }

    /// Runs what `weir envoy` writes for these paths, with its rate limit service on `rls_port`.
    pub fn generated(paths: &str, rls_port: &str, change: impl FnOnce(&mut Value)) -> Self {
        let port = free_port();
        let flags = format!(
            "--upstream 127.0.0.1:{} --listen 127.0.0.1:{port} --rls 127.0.0.1:{rls_port}",
            *UPSTREAM
        );
        Self::start(&output(&mut weir(&format!("envoy {paths} {flags}"))), port, change)
    }

    /// Runs what `weir envoy` writes for the quickstart, after `change` has edited it, and returns its
    /// `/config_dump` too.
    pub fn with_dump(rls_port: &str, change: impl FnOnce(&mut Value)) -> (Self, String) {
        let port = free_port();
        let envoy = Self::generated("examples/quickstart.yaml", rls_port, |bootstrap| {
            let address = json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
            bootstrap["admin"] = json!({"address": address});
            // Envoy would otherwise keep each connection for a second after an answer of its own.
            Self::manager(bootstrap)["delayed_close_timeout"] = "0s".into();
            change(bootstrap);
        });
        let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
        let dump = client.get(format!("http://127.0.0.1:{port}/config_dump")).send().unwrap();
        (envoy, dump.text().unwrap())
    }

    /// Edits a bootstrap so that Envoy passes trace headers on to the rate limit service.
    pub fn with_tracing(bootstrap: &mut Value) {
        let config = json!({
            "@type": "type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig",
            "service_name": "envoy",
            "grpc_service": {"envoy_grpc": {"cluster_name": "upstream"}},
        });
        Self::manager(bootstrap)["tracing"] =
            json!({"provider": {"name": "envoy.tracers.opentelemetry", "typed_config": config}});
    }

    /// The first listener's HTTP connection manager.
    pub fn manager(bootstrap: &mut Value) -> &mut Value {
        &mut bootstrap["static_resources"]["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
    }

    /// Gives each rate limit filter a long timeout and `failure_mode_deny`, so that no error passes
    /// for an answer.
    pub fn start(bootstrap: &str, port: u16, change: impl FnOnce(&mut Value)) -> Self {
        let mut bootstrap: Value = serde_yaml_ng::from_str(bootstrap).unwrap();
        let filters = Self::manager(&mut bootstrap)["http_filters"].as_array_mut();
        for config in filters
            .unwrap()
            .iter_mut()
            .map(|filter| &mut filter["typed_config"])
            .filter(|config| config.get("domain").is_some())
        {
            config["timeout"] = "20s".into();
            config["failure_mode_deny"] = true.into();
        }
        change(&mut bootstrap);

        let folder = TempDir::new().unwrap();
        let path = folder.path().join("envoy.json");
        fs::write(&path, bootstrap.to_string()).unwrap();
        let mut process = Process::listening(
            tool("envoy")
                .args([
                    "--disable-hot-restart",
                    "--concurrency",
                    "1",
                    "--file-flush-interval-msec",
                    "50",
                    "-c",
                ])
                .arg(path),
            port,
        );
        process.until("its workers start", |process| process.log().contains("starting workers"));
        Self { http: Http::new(format!("127.0.0.1:{port}")), process, _folder: folder }
    }
}

/// Starts Weir, and an Envoy with the config that `weir envoy` writes for these flags.
pub fn serve_behind_envoy(config: &str, flags: &str) -> (Weir, Envoy) {
    let weir = Weir::serve(config, LONG_TIMEOUTS);
    let paths = format!("{} {flags}", weir.file("limits.yaml").display());
    let envoy = Envoy::generated(&paths, weir.grpc_port(), |_| ());
    stay_inside_window(3600);
    (weir, envoy)
}
