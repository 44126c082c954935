//! Real clients as they are deployed: with any `:authority`, on TCP, TLS, Unix sockets and IPv6.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;
use crate::support::certs::Identity;

const ISTIO_CLUSTER: &str = "outbound|8081||ratelimit.default.svc.cluster.local";
const SERVE: &str = "serve --config examples/per-client.yaml";

/// Gives each of the example's rate limit filters this way to its service.
fn set_service(bootstrap: &mut Value, service: &Value) {
    for filter in Envoy::manager(bootstrap)["http_filters"].as_array_mut().unwrap() {
        if let Some(settings) = filter["typed_config"].get_mut("rate_limit_service") {
            settings["grpc_service"] = service.clone();
        }
    }
}

/// Envoy sends its cluster's name as the authority.
fn rename_cluster<'a>(bootstrap: &'a mut Value, name: &str) -> &'a mut Value {
    set_service(bootstrap, &json!({"envoy_grpc": {"cluster_name": name}}));
    let cluster = &mut bootstrap["static_resources"]["clusters"][1];
    cluster["name"] = name.into();
    cluster["load_assignment"]["cluster_name"] = name.into();
    cluster
}

fn set_address(cluster: &mut Value, address: Value) {
    cluster["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["address"] = address;
}

#[track_caller]
fn expect_limit(envoy: &Envoy, client: &str) {
    stay_inside_window(3600);
    let client = envoy.http.with("x-plan: free").with(format!("x-client: {client}"));
    expect_hourly_limit(&client, "GET", "/", 5);
}

#[test]
fn behind_istio_with_their_variables_on_redis_and_ipv6_the_limit_is_exact() {
    let (root, redis) = (TempDir::new().unwrap(), Redis::start());
    fs::create_dir_all(root.path().join("ratelimit/config")).unwrap();
    fs::copy("examples/per-client.yaml", root.path().join("ratelimit/config/a.yaml")).unwrap();
    // Only the timeout is Weir's own. It keeps a busy machine from failing the test.
    let mut command = weir("");
    command.env("RUNTIME_ROOT", root.path()).envs([
        ("RUNTIME_SUBDIRECTORY", "ratelimit"),
        ("REDIS_SOCKET_TYPE", "tcp"),
        ("REDIS_URL", &redis.address()),
        ("USE_STATSD", "false"),
        ("LOG_FORMAT", "json"),
        ("WEIR_STORE_TIMEOUT", "20s"),
        ("GRPC_PORT", "0"),
        ("PORT", "0"),
        ("DEBUG_PORT", "0"),
    ]);
    let weir = Weir::exactly(command);
    let port: u16 = weir.grpc_port().parse().unwrap();
    for host in ["127.0.0.1", "::1"] {
        let envoy = Envoy::example(&weir, |bootstrap| {
            let address = json!({"socket_address": {"address": host, "port_value": port}});
            set_address(rename_cluster(bootstrap, ISTIO_CLUSTER), address);
        });
        expect_limit(&envoy, host);
    }
    let http_port = weir.http.address.rsplit(':').next().unwrap();
    for host in ["127.0.0.1", "[::1]"] {
        assert_eq!(Http::new(format!("{host}:{http_port}")).get("/healthcheck").status, 200);
    }
    assert!(!weir.process.log().contains("refused"));
}

#[test]
fn a_cluster_name_is_served_as_hpacks_table_turns_over_and_headers_span_frames() {
    let weir = Weir::start(weir(SERVE));
    for (number, codec) in ["nghttp2", "oghttp2"].into_iter().enumerate() {
        let envoy = Envoy::example(&weir, |bootstrap| {
            Envoy::with_tracing(bootstrap);
            let cluster = rename_cluster(bootstrap, ["extension/ns/rl", "é {a}^#%"][number]);
            let options = &mut cluster["typed_extension_protocol_options"]["envoy.extensions.upstreams.http.v3.HttpProtocolOptions"];
            options["explicit_http_config"]["http2_protocol_options"] =
                json!({"use_oghttp2_codec": codec == "oghttp2"});
        });
        stay_inside_window(3600);
        let traced = envoy
            .http
            .with("x-plan: free")
            .with("traceparent: 00-0102030405060708090a0b0c0d0e0f10-0102030405060708-01");
        // Each call has a new span, and each new state pushes more out of the table.
        for length in [10, 300, 1000, 2000, 3000, 20_000, 55_000, 20] {
            let client = traced
                .with(format!("x-client: {codec}-{length}"))
                .with(format!("tracestate: a={}", "b".repeat(length)));
            expect_hourly_limit(&client, "GET", "/", 5);
        }
    }
}

#[test]
fn a_cluster_name_is_served_over_tls() {
    let authority = Authority::new();
    let Identity { cert, key } = authority.issue("127.0.0.1");
    let weir = Weir::start(weir(&format!("{SERVE} --grpc-tls-cert {cert} --grpc-tls-key {key}")));
    let envoy = Envoy::example(&weir, |bootstrap| {
        rename_cluster(bootstrap, ISTIO_CLUSTER)["transport_socket"] = json!({
            "name": "envoy.transport_sockets.tls",
            "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
                "common_tls_context": {"validation_context": {"trusted_ca": {"filename": authority.ca}}},
            },
        });
    });
    expect_limit(&envoy, "ann");
}

#[test]
fn both_of_envoys_clients_are_served_on_a_unix_socket() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("weir.sock").display().to_string();
    let weir = Weir::start(weir(&format!("{SERVE} --grpc-addr unix:{path}")));
    let envoy = Envoy::example_at("1", |bootstrap| {
        set_address(rename_cluster(bootstrap, ISTIO_CLUSTER), json!({"pipe": {"path": path}}));
    });
    expect_limit(&envoy, "ann");

    let google = json!({"google_grpc": {"target_uri": weir.grpc, "stat_prefix": "weir"}});
    expect_limit(&Envoy::example_at("1", |bootstrap| set_service(bootstrap, &google)), "bob");
}

#[test]
fn gos_client_is_served_with_any_authority() {
    let weir = Weir::start(weir(SERVE));
    for authority in ["/tmp/weir.sock", "a|b", "%2Ftmp%2Fweir.sock", "::1:8081"] {
        let flags = ["-plaintext", "-authority", authority, &weir.grpc];
        let answer = output(tool("grpcurl").args(flags).arg("grpc.health.v1.Health/Check"));
        assert!(answer.contains(r#""SERVING""#), "{answer}");
    }
}

#[test]
fn googles_client_is_served_with_gzip() {
    let weir = Weir::start(weir(SERVE));
    let settings = json!({
        "grpc.default_compression_algorithm": {"int_value": 2},
        "grpc.default_authority": {"string_value": ISTIO_CLUSTER},
    });
    let google = json!({"google_grpc": {
        "target_uri": weir.grpc, "stat_prefix": "weir", "channel_args": {"args": settings},
    }});
    // It compresses only a message that gets shorter.
    expect_limit(&Envoy::example(&weir, |config| set_service(config, &google)), &"a".repeat(900));
}

#[test]
fn the_images_variables_serve_both_families_and_leave_the_ports_to_the_user() {
    let dockerfile = fs::read_to_string("deploy/Dockerfile").unwrap();
    let variables = dockerfile.lines().find_map(|line| line.strip_prefix("ENV ")).unwrap();
    let mut command = weir(&format!("{SERVE} --log-format json"));
    command.envs(variables.split(' ').map(|pair| pair.split_once('=').unwrap()));
    command.envs([("GRPC_PORT", "0"), ("PORT", "0")]);
    let weir = Weir::exactly(command);
    for host in ["127.0.0.1", "[::1]"] {
        assert_eq!(Client::new(&format!("{host}:{}", weir.grpc_port())).ask("app", "k=v"), "OK -");
    }
    assert!(weir.http.address.starts_with("[::]:"));
}
