//! Weir as Envoy Gateway deploys envoyproxy/ratelimit, behind an Envoy that is set up as it would.
//! The ADS server is a stand-in.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;
use crate::support::certs::Identity;

const LISTENER: &str = "shop/gateway/http";
const ROUTE: &str = "httproute/shop/api/rule/0/match/0/*";
const POLICY: &str = "shop/policy";
const SHARED: &str = "shop/policy/rule/3";

/// What the Deployment mounts and runs. Anyone may read it, and nobody may write to it.
struct Image(TempDir);

impl Image {
    /// Keys are RSA in PKCS#1, and certificates have no extended key usage.
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let script = format!(
            "openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.crt -subj /CN=ca
             for pair in tls:*.system control:envoy-gateway; do
               openssl genrsa -traditional -out ${{pair%:*}}.key 2048
               openssl req -new -x509 -key ${{pair%:*}}.key -CA ca.crt -CAkey ca.key -out ${{pair%:*}}.crt -subj /CN=leaf \
                 -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:${{pair#*:}}
             done
             cp {} ratelimit; chmod -R a=rX .",
            env!("CARGO_BIN_EXE_weir")
        );
        output(shell(&script).current_dir(&folder));
        assert!(
            fs::read_to_string(folder.path().join("tls.key")).unwrap().contains("RSA PRIVATE KEY")
        );
        Self(folder)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Starts Weir with the Deployment's variables, but on loopback ports of the test's own.
    fn command(&self, redis: &Redis, ads: &Ads, debug_port: u16) -> Command {
        let mut command = Command::new(self.path("ratelimit"));
        command.env_clear().current_dir(Path::new("/"));
        if nix::unistd::geteuid().is_root() {
            command.uid(65534).gid(65534);
        }
        command.envs([
            ("RUNTIME_ROOT", "/data"),
            ("RUNTIME_SUBDIRECTORY", "ratelimit"),
            ("USE_STATSD", "false"),
            ("CONFIG_TYPE", "GRPC_XDS_SOTW"),
            ("CONFIG_GRPC_XDS_SERVER_URL", &ads.address()),
            ("REDIS_SOCKET_TYPE", "tcp"),
            ("REDIS_URL", &redis.address()),
            ("HOST", "127.0.0.1"),
            ("GRPC_HOST", "127.0.0.1"),
            ("DEBUG_HOST", "127.0.0.1"),
            ("DEBUG_PORT", &debug_port.to_string()),
            ("WEIR_STORE_TIMEOUT", "20s"),
        ]);
        command
    }

    fn replica(&self, redis: &Redis, ads: &Ads, [debug_port, metrics_port]: [u16; 2]) -> Weir {
        let mut command = self.command(redis, ads, debug_port);
        let [cert, key, ca] = ["tls.crt", "tls.key", "ca.crt"].map(|name| self.path(name));
        command.envs([
            ("RUNTIME_IGNOREDOTFILES", "true"),
            ("RUNTIME_WATCH_ROOT", "false"),
            ("LOG_LEVEL", "info"),
            ("CONFIG_GRPC_XDS_NODE_ID", "envoy-ratelimit"),
            ("FORCE_START_WITHOUT_INITIAL_CONFIG", "true"),
            ("GRPC_SERVER_USE_TLS", "true"),
            ("GRPC_SERVER_TLS_CERT", &cert),
            ("GRPC_SERVER_TLS_KEY", &key),
            ("GRPC_SERVER_TLS_CA_CERT", &ca),
            ("CONFIG_GRPC_XDS_SERVER_USE_TLS", "true"),
            ("CONFIG_GRPC_XDS_CLIENT_TLS_CERT", &cert),
            ("CONFIG_GRPC_XDS_CLIENT_TLS_KEY", &key),
            ("CONFIG_GRPC_XDS_SERVER_TLS_CACERT", &ca),
            // In a cluster, this is the URL's host.
            ("CONFIG_GRPC_XDS_SERVER_TLS_SAN", "envoy-gateway"),
            ("USE_PROMETHEUS", "true"),
            ("PROMETHEUS_ADDR", &format!("127.0.0.1:{metrics_port}")),
            ("PROMETHEUS_MAPPER_YAML", "/etc/statsd-exporter/conf.yaml"),
        ]);
        Weir::start(command)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let _ = fs::set_permissions(self.0.path(), fs::Permissions::from_mode(0o700));
    }
}

/// Three for each key; five for each client of 127.0.0.0/8 and eight for all of them; a hundred
/// tokens for each team; and two that all routes share.
fn snapshot() -> Vec<prost_types::Any> {
    let range = "key: masked_remote_address, value: 127.0.0.0/8";
    let route = format!(
        "- key: {ROUTE}\n  value: {ROUTE}\n  descriptors:\n  - {{key: rule-0-match-0, limit: 3}}\n  \
         - {{key: rule-1-path, value: rule-1-path, descriptors: [{{{range}, descriptors: [{{key: remote_address, limit: 5}}]}}]}}\n  \
         - {{key: rule-1-path, value: rule-1-path, descriptors: [{{{range}, limit: 8}}]}}\n  \
         - {{key: rule-2-match-0, limit: 100}}"
    );
    let shared = format!(
        "[{{key: {SHARED}, value: {SHARED}, descriptors: [{{key: rule-0-path, value: rule-0-path, limit: 2}}]}}]"
    );
    vec![resource(LISTENER, &route), resource(POLICY, &shared)]
}

fn envoy(image: &Image, replicas: &[Weir]) -> Envoy {
    let fixed = |text| json!({"generic_key": {"descriptor_key": text, "descriptor_value": text}});
    let header =
        |name, key| json!({"request_headers": {"header_name": name, "descriptor_key": key}});
    let path = |key, prefix| {
        let headers = [json!({"name": ":path", "string_match": {"prefix": prefix}})];
        json!({"header_value_match": {"descriptor_key": key, "descriptor_value": key, "headers": headers}})
    };
    let range = [
        fixed(ROUTE),
        path("rule-1-path", "/range"),
        json!({"masked_remote_address": {"v4_prefix_mask_len": 8}}),
    ];
    let team = [fixed(ROUTE), header("x-team", "rule-2-match-0")];
    let listener = json!([
        {"actions": [fixed(ROUTE), header("x-api-key", "rule-0-match-0")]},
        {"actions": range},
        {"actions": [range[0], range[1], range[2], {"remote_address": {}}]},
        {"actions": team, "hits_addend": {"number": 0}},
        {"actions": team, "hits_addend": {"format": "%RESP(x-tokens)%"}, "apply_on_stream_done": true},
    ]);
    let shared = json!([{"actions": [fixed(SHARED), path("rule-0-path", "/shared")]}]);

    Envoy::example(&replicas[0], |bootstrap| {
        let manager = Envoy::manager(bootstrap);
        manager["xff_num_trusted_hops"] = 1.into();
        let filters = manager["http_filters"].as_array_mut().unwrap();
        filters.insert(0, filters[0].clone());
        for (filter, (domain, lists)) in
            filters.iter_mut().zip([(LISTENER, listener), (POLICY, shared)])
        {
            filter["typed_config"]["domain"] = domain.into();
            filter["typed_config"]["rate_limits"] = lists;
        }
        let endpoint = |weir: &Weir| json!({"endpoint": {"address": {"socket_address": {"address": "127.0.0.1", "port_value": weir.grpc_port()}}}});
        let cluster = &mut bootstrap["static_resources"]["clusters"][1];
        cluster["load_assignment"]["endpoints"][0]["lb_endpoints"] =
            replicas.iter().map(endpoint).collect::<Value>();
        cluster["transport_socket"] = json!({"name": "tls", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
            "common_tls_context": {"validation_context": {"trusted_ca": {"filename": image.path("ca.crt")}}},
        }});
    })
}

#[test]
fn each_limit_is_enforced_exactly_across_two_replicas() {
    let (image, redis) = (Image::new(), Redis::start());
    let control = Identity { cert: image.path("control.crt"), key: image.path("control.key") };
    let ads = Ads::on(free_port(), Some((&control, &image.path("ca.crt"))));
    let ports = [(); 2].map(|()| [free_port(), free_port()]);
    let replicas = ports.map(|ports| image.replica(&redis, &ads, ports));
    let early =
        replicas[0].http.send("POST", "/json", json!({"domain": LISTENER, "descriptors": [{}]}));
    assert_eq!((replicas[0].http.get("/healthcheck").status, early.status), (200, 503));

    ads.push("1", snapshot(), 2);
    let envoy = envoy(&image, &replicas);
    let passes = |header: &str, path, calls| {
        let statuses: Vec<_> =
            (0..calls).map(|_| envoy.http.with(header).get(path).status).collect();
        assert!(
            statuses.is_sorted() && statuses.iter().all(|status| [200, 429].contains(status)),
            "{statuses:?}"
        );
        statuses.partition_point(|status| *status == 200)
    };
    let key = "sk-live-0123456789abcdef";
    assert_eq!([key, "other"].map(|key| passes(&format!("x-api-key: {key}"), "/", 6)), [3, 3]);
    assert_eq!(passes("x-forwarded-for: 127.0.0.5", "/range", 6), 5);
    // The sixth call was counted against the range too.
    assert_eq!(passes("x-forwarded-for: 127.0.0.6", "/range", 6), 2);
    assert_eq!(passes("x-forwarded-for: 192.0.2.1", "/range", 9), 9);
    assert_eq!([passes("x-a: 1", "/shared/a", 1), passes("x-a: 1", "/shared/b", 4)], [1, 1]);
    let decided = || replicas.iter().map(Weir::decisions).sum::<u64>();
    for _ in 0..2 {
        let before = decided();
        assert_eq!(passes("x-team: a", "/", 1), 1);
        eventually("the tokens are reported", || decided() == before + 2);
    }
    assert_eq!(passes("x-team: a", "/", 2), 0);

    for (weir, ports) in replicas.iter().zip(ports) {
        let [debug, metrics] = ports.map(|port| Http::new(format!("127.0.0.1:{port}")));
        let line = format!(
            "{POLICY}.{SHARED}_{SHARED}.rule-0-path_rule-0-path: unit=YEAR requests_per_unit=2,"
        );
        assert!(debug.get("/rlconfig").body.contains(&line));
        let (metrics, log) = (metrics.get("/metrics").body, weir.process.log());
        assert!(
            metrics.contains(&format!(r#"total_hits{{domain="{LISTENER}",key1="{ROUTE}_{ROUTE}""#))
        );
        assert!(![metrics, weir.http.get("/page/data").body, log.clone()].concat().contains(key));
        let warnings: Vec<_> = log.lines().filter(|line| line.contains("WARN")).collect();
        assert!(matches!(warnings[..], [only] if only.contains("PROMETHEUS_MAPPER_YAML")), "{log}");
    }
}

#[test]
fn as_envoy_ai_gateway_deploys_it() {
    let (image, redis, ads) = (Image::new(), Redis::start(), Ads::start());
    let mut command = image.command(&redis, &ads, 0);
    command.arg("--quotaRateLimitServiceAddr=ratelimit.system").env("LOG_LEVEL", "debug");
    let weir = Weir::start(command);
    weir.process.logged("ignoring the arguments [\\\"--quotaRateLimitServiceAddr");
    assert_eq!(weir.http.get("/healthcheck").status, 503);
    ads.push("1", vec![resource("app", "[{key: backend_name, limit: 2}]")], 1);
    assert_eq!(weir.ask("backend_name=a"), "OK 1/2");
}
