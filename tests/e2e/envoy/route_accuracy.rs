//! For random hosts, routes, filters and requests, `weir explain --envoy-config` computes what a real
//! Envoy sends.

use std::fs;

use fastrand::Rng;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const TYPES: &str = "type.googleapis.com/envoy";
const DOMAINS: [&str; 8] =
    ["*", "a.test", "a.test:80", "*.a.test", "*-b.a.test", "a.*", "a.b.*", "B.Test"];
const HOSTS: [&str; 12] = [
    "a.test",
    "A.TEST",
    "a.test:80",
    "a.test.",
    "a.test:1",
    "x.a.test",
    "x-b.a.test",
    "-b.a.test",
    "a.b.c",
    "a.",
    "b.test",
    "c",
];
const PREFIXES: [&str; 6] = ["/a", "/a/b", "/A", "/ab", "/b", "/a/b/a"];
const PIECES: [&str; 12] =
    ["/a", "/a", "/a", "/b", "/b", "/A", "b", "/", "/..", "%2F", "/%61", ";p"];
const QUERIES: [&str; 8] = ["", "", "", "?q=a", "?q", "?r=1&q=%61", "?%71=a", "?q=A&q=a"];
const HEADERS: [&str; 13] = [
    "x-a: a",
    "x-a: b",
    "x-a:",
    "cookie: c=a",
    "cookie: d=1; c=\"a\"",
    "cookie: c=b",
    "content-type: application/grpc+proto",
    "content-type: application/grpc-web",
    "x-forwarded-proto: https",
    "x-forwarded-for: 203.0.113.9",
    "x-forwarded-for: 192.0.2.1, 198.51.100.2",
    "x-forwarded-for: unknown",
    "x-client: 192.0.2.77",
];

fn pick<'a>(random: &mut Rng, all: &[&'a str]) -> &'a str {
    all[random.usize(..all.len())]
}

fn one_in(random: &mut Rng, count: u8) -> bool {
    random.u8(..count) == 0
}

/// Each entry has a number of its own, so that a descriptor tells where it came from.
fn entries(random: &mut Rng, has_stages: bool) -> Value {
    let entry = |random: &mut Rng| {
        let header =
            |name| json!({"request_headers": {"header_name": name, "descriptor_key": name}});
        let second = match random.u8(..9) {
            0 => json!({"destination_cluster": {}}),
            1 => json!({"source_cluster": {}}),
            2 => {
                json!({"metadata": {"descriptor_key": "m", "source": "ROUTE_ENTRY", "skip_if_absent": random.bool(),
                "metadata_key": {"key": "test", "path": [{"key": "tier"}]}}})
            }
            3 | 4 => json!({"remote_address": {}}),
            _ => header(pick(
                random,
                &[":path", ":authority", "x-forwarded-for", "x-forwarded-proto", "x-a"],
            )),
        };
        let mut entry = json!({"actions": [{"generic_key": {"descriptor_value": random.u32(..).to_string()}}, second]});
        if has_stages {
            entry["stage"] = random.u8(..2).into();
        }
        if one_in(random, 5) {
            entry["hits_addend"] = json!({"number": 7});
        }
        entry
    };
    (0..random.u8(1..4)).map(|_| entry(random)).collect()
}

fn per_filter(random: &mut Rng) -> Value {
    let mut all = json!({});
    for name in ["first", "second", "third"] {
        let mut config = json!({
            "@type": format!("{TYPES}.extensions.filters.http.ratelimit.v3.RateLimitPerRoute"),
            "vh_rate_limits": pick(random, &["OVERRIDE", "INCLUDE", "IGNORE"]),
            "domain": pick(random, &["", "other"]),
        });
        if one_in(random, 3) {
            config["rate_limits"] = entries(random, false);
        }
        let wrapper = format!("{TYPES}.config.route.v3.FilterConfig");
        all[name] = match random.u8(..14) {
            0 => json!({"@type": wrapper, "disabled": true}),
            1 => json!({"@type": wrapper, "config": config}),
            2 => json!({"@type": wrapper, "config": {}}),
            3 | 4 => config,
            _ => continue,
        };
    }
    all
}

fn route_match(random: &mut Rng) -> Value {
    let mut test = match random.u8(..6) {
        0 => json!({"path": pick(random, &PREFIXES)}),
        1 => json!({"path_separated_prefix": pick(random, &PREFIXES)}),
        2 => {
            json!({"safe_regex": {"regex": pick(random, &["/a/[^/]+", "^/ab?(/.*)?$", "/a|/b.*", "(?i)/a/b.*"])}})
        }
        3 => json!({"prefix": "/"}),
        _ => json!({"prefix": pick(random, &PREFIXES)}),
    };
    test["case_sensitive"] = (!one_in(random, 4)).into();
    let exact = json!({"exact": "a", "ignore_case": random.bool()});
    match random.u8(..12) {
        0 => {
            test["headers"] = json!([{"name": "X-A", "string_match": exact, "invert_match": random.bool(), "treat_missing_header_as_empty": random.bool()}])
        }
        1 => test["headers"] = json!([{"name": ":method", "string_match": {"exact": "POST"}}]),
        2 => test["query_parameters"] = json!([{"name": "q", "string_match": exact}]),
        3 => test["query_parameters"] = json!([{"name": "q", "present_match": random.bool()}]),
        4 => {
            test["cookies"] =
                json!([{"name": "c", "string_match": exact, "invert_match": random.bool()}])
        }
        5 => test["grpc"] = json!({}),
        6 => {
            test["runtime_fraction"] = json!({"default_value": {"numerator": 100 * random.u8(..2)}})
        }
        _ => {}
    }
    test
}

fn route(random: &mut Rng) -> Value {
    let mut route =
        json!({"match": route_match(random), "typed_per_filter_config": per_filter(random)});
    match random.u8(..10) {
        0 => route["redirect"] = json!({"path_redirect": "/"}),
        1 => route["direct_response"] = json!({"status": 200}),
        _ => {
            route["route"] =
                json!({"cluster": "upstream", "include_vh_rate_limits": one_in(random, 6)});
            if random.bool() {
                route["route"]["rate_limits"] = entries(random, true);
            }
        }
    }
    if random.bool() {
        route["metadata"] =
            json!({"filter_metadata": {"test": {"tier": pick(random, &["gold", ""])}}});
    }
    route
}

fn set_up(random: &mut Rng, manager: &mut Value) {
    let mut hosts = Vec::new();
    for domain in DOMAINS {
        let mut routes: Vec<Value> = (0..8).map(|_| route(random)).collect();
        routes.push(json!({"match": {"prefix": "/"}, "route": {"cluster": "upstream"}}));
        let host = json!({
            "name": domain,
            "domains": [domain],
            "routes": routes,
            "rate_limits": entries(random, true),
            "require_tls": if one_in(random, 10) { "ALL" } else { "NONE" },
            "typed_per_filter_config": per_filter(random),
        });
        hosts.extend((!one_in(random, 8)).then_some(host));
    }
    manager["route_config"] = json!({
        "virtual_hosts": hosts,
        "ignore_port_in_host_matching": random.bool(),
        "typed_per_filter_config": per_filter(random),
    });

    let filters = manager["http_filters"].as_array_mut().unwrap();
    let model = filters.remove(0);
    for (stage, name) in [(0, "third"), (1, "second"), (0, "first")] {
        let mut filter = model.clone();
        filter["name"] = name.into();
        filter["disabled"] = one_in(random, 5).into();
        filter["typed_config"]["domain"] = name.into();
        filter["typed_config"]["stage"] = stage.into();
        filter["typed_config"]["request_type"] =
            pick(random, &["", "", "both", "external", "internal"]).into();
        if name == "third" {
            filter["typed_config"]["rate_limits"] = entries(random, false);
        }
        filters.insert(0, filter);
    }

    for flag in [
        "normalize_path",
        "merge_slashes",
        "strip_any_host_port",
        "strip_trailing_host_dot",
        "skip_xff_append",
    ] {
        manager[flag] = random.bool().into();
    }
    manager["path_with_escaped_slashes_action"] = pick(
        random,
        &["KEEP_UNCHANGED", "REJECT_REQUEST", "UNESCAPE_AND_REDIRECT", "UNESCAPE_AND_FORWARD"],
    )
    .into();
    let detector = |kind: &str, mut config: Value| {
        config["@type"] = format!("{TYPES}.extensions.http.original_ip_detection.{kind}").into();
        json!([{"name": "detector", "typed_config": config}])
    };
    let ranges = json!({"cidrs": [{"address_prefix": "198.51.100.0", "prefix_len": 24}]});
    let (is_edge, hops, detectors) = match random.u8(..6) {
        0 => (
            false,
            0,
            detector("custom_header.v3.CustomHeaderConfig", json!({"header_name": "x-client"})),
        ),
        1 => (
            false,
            0,
            detector(
                "xff.v3.XffConfig",
                json!({"xff_num_trusted_hops": random.u8(..2), "skip_xff_append": random.bool()}),
            ),
        ),
        2 => (false, 0, detector("xff.v3.XffConfig", json!({"xff_trusted_cidrs": ranges}))),
        _ => (random.bool(), random.u8(..3), json!([])),
    };
    manager["use_remote_address"] = is_edge.into();
    manager["xff_num_trusted_hops"] = hops.into();
    manager["original_ip_detection_extensions"] = detectors;
}

/// Returns how many of the requests had descriptors.
fn compare(seed: u64) -> usize {
    let (random, folder, recorder) =
        (&mut Rng::with_seed(seed), TempDir::new().unwrap(), Recorder::default());
    let (envoy, dump) = Envoy::with_dump(&recorder.serve().to_string(), |bootstrap| {
        // This lets a test name the peer. For one on loopback, Envoy would forward its own address.
        bootstrap["static_resources"]["listeners"][0]["listener_filters"] = json!([{"name": "proxy", "typed_config": {
            "@type": format!("{TYPES}.extensions.filters.listener.proxy_protocol.v3.ProxyProtocol"),
        }}]);
        set_up(random, Envoy::manager(bootstrap));
    });
    let file = folder.path().join("dump.json");
    fs::write(&file, dump).unwrap();

    let mut limited = 0;
    for _ in 0..25 {
        let (method, host, peer) =
            (pick(random, &["GET", "POST"]), pick(random, &HOSTS), "198.51.100.77");
        let mut path = pick(random, &PIECES[..6]).to_owned();
        path.extend((0..random.u8(..3)).map(|_| pick(random, &PIECES)));
        path += pick(random, &QUERIES);
        let mut headers: Vec<_> = (0..random.u8(..4)).map(|_| pick(random, &HEADERS)).collect();
        headers.sort_unstable();
        headers.dedup_by_key(|header| header.split(':').next());
        let http = headers.iter().fold(envoy.http.for_host(host), |http, header| http.with(header));
        http.send(&format!("PROXY TCP4 {peer} {peer} 1 2\r\n{method}"), &path, "");
        let sent = recorder.take();

        let mut explain = weir("explain examples/quickstart.yaml --json --envoy-config");
        explain.arg(&file).args(["-X", method, "--path", &path, "--remote-address", peer]);
        explain
            .arg(format!("-Hhost:{host}"))
            .args(headers.iter().flat_map(|header| ["-H", header]));
        let answer = explain.output().unwrap();
        let (explained, errors) =
            (serde_json::from_slice(&answer.stdout), String::from_utf8_lossy(&answer.stderr));
        let explained: Value = explained.unwrap_or_else(|_| {
            assert!(errors.contains("before any limit"), "{errors}");
            json!({"descriptors": [], "unknown": []})
        });
        let request =
            format!("seed {seed}: {method} {host} {path} {headers:?}: {}", explained["route"]);
        assert_eq!(
            json!(Recorder::explained(&explained)).to_string(),
            json!(sent).to_string(),
            "{request}"
        );
        assert_eq!(explained["unknown"], json!([]), "{request}");
        limited += usize::from(!sent.is_empty());
    }
    limited
}

#[test]
fn explain_follows_the_routes_that_envoy_does() {
    let seeds = std::env::var("ROUTE_SEEDS").map_or(8, |count| count.parse().unwrap());
    let limited: usize = (1..=seeds).map(compare).sum();
    assert!(limited > 5 * seeds as usize, "{limited}");
}
