//! For random actions and requests, `weir explain` computes what a real Envoy sends.

use std::fs;

use fastrand::Rng;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const NAMES: [&str; 16] = [
    "x-a",
    "X-A",
    "x-B",
    "x-b",
    "user-agent",
    ":path",
    ":method",
    ":authority",
    "Host",
    ":scheme",
    "x-forwarded-proto",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-client-cert",
    "x-envoy-external-address",
];
const VALUES: [&str; 19] = [
    "",
    "a",
    "A",
    "ab",
    "a,b",
    "b",
    "-1",
    "0",
    "+5",
    "09",
    "10",
    "1.5",
    "9223372036854775808",
    "no",
    "é",
    "/a",
    "GET",
    "%PROTOCOL%",
    "50% \"x\" #",
];
const PATH_PIECES: [&str; 28] = [
    "/", "/", "/", "/", "a", "b", ".", "..", "/..", "/.", ";x", "\\", "%2e", "%2E", "%2f", "%5C",
    "%61", "%7e", "%20", "%c3%A7", "%", "%2", "%32", "%zz", "\"<>", "^`", "{|}", "[+]",
];
const QUERY_PIECES: [&str; 12] =
    ["q=", "&q=", "&q", "&%71=", "&r=", "a", "=", "+", "%20", "%2", "/../?", "%C3%a7"];
const FORWARDED: [&str; 16] = [
    "x-forwarded-for: 203.0.113.9",
    "x-forwarded-for: 192.0.2.200 , 2001:DB8:0:f::1",
    "x-forwarded-for: ::ffff:192.0.2.1",
    "x-forwarded-for: unknown",
    "x-forwarded-for: 192.0.2.1:80",
    "x-forwarded-for: 192.0.2.1,",
    "x-forwarded-for:",
    "x-forwarded-proto: https",
    "x-forwarded-proto: HTTPS",
    "x-forwarded-proto: ftp",
    "x-forwarded-host: a",
    "x-forwarded-host: b",
    "x-forwarded-port: 1",
    "x-forwarded-port: 2",
    "x-forwarded-client-cert: a",
    "x-envoy-external-address: 192.0.2.3",
];

fn target(random: &mut Rng) -> String {
    let path: String = (0..random.u8(..9)).map(|_| pick(random, &PATH_PIECES)).collect();
    let query: String = (0..random.u8(..6)).map(|_| pick(random, &QUERY_PIECES)).collect();
    format!("/{path}{}{query}", if query.is_empty() { "" } else { "?" })
}

fn pick<'a>(random: &mut Rng, all: &[&'a str]) -> &'a str {
    all[random.usize(..all.len())]
}

fn matcher(random: &mut Rng) -> Value {
    let (field, test) = match random.u8(..10) {
        0 => ("exactMatch", json!(pick(random, &VALUES))),
        1 => (
            "regexMatch",
            json!(pick(
                random,
                &["a.*", r"\d+", r"\w+", r"\Q1.5\E|{id}", "a|b", "(?i)a", ".", ".*"]
            )),
        ),
        2 => ("rangeMatch", json!({"start": random.i8(-1..=0), "end": random.i8(9..=10)})),
        3 => ("presentMatch", json!(random.bool())),
        4 => ("prefixMatch", json!(pick(random, &VALUES[1..]))),
        5 => ("containsMatch", json!(pick(random, &VALUES[1..]))),
        6 => ("safeRegexMatch", json!({"regex": "/?a.*"})),
        7 | 8 => (
            "stringMatch",
            json!({pick(random, &["exact", "prefix", "suffix", "contains"]): pick(random, &VALUES[1..6]), "ignoreCase": random.bool()}),
        ),
        _ => ("suffixMatch", json!(pick(random, &VALUES[1..]))),
    };
    json!({"name": pick(random, &NAMES[..8]), field: test, "invertMatch": random.bool(), "treatMissingHeaderAsEmpty": random.u8(..4) == 0})
}

fn metadata_key(random: &mut Rng, last: &[&str]) -> Value {
    json!({"key": "test.filter", "path": [{"key": "outer"}, {"key": pick(random, last)}]})
}

fn action(random: &mut Rng) -> Value {
    match random.u8(..16) {
        14 => json!({"remoteAddressMatch": {
            "descriptorValue": pick(random, &["in", "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"]),
            "addressMatcher": {"invertMatch": random.bool(), "ranges": [
                {"addressPrefix": pick(random, &["198.51.100.0", "192.0.2.0", "2001:db8::"]), "prefixLen": random.u8(..=32)},
            ]},
        }}),
        15 => {
            let test = match random.u8(..3) {
                0 => json!({"name": "q", "presentMatch": random.bool()}),
                _ => {
                    json!({"name": "q", "stringMatch": {pick(random, &["exact", "contains"]): pick(random, &["a", " ", "%2"])}})
                }
            };
            json!({"queryParameterValueMatch": {"descriptorValue": "v", "expectMatch": random.bool(), "queryParameters": [test]}})
        }
        12 => {
            json!({"maskedRemoteAddress": {"v4PrefixMaskLen": random.u8(..=32), "v6PrefixMaskLen": random.u8(..=128)}})
        }
        13 => {
            json!({"queryParameters": {"queryParameterName": pick(random, &["q", "r"]), "descriptorKey": "q", "skipIfAbsent": random.bool()}})
        }
        0 => json!({pick(random, &["sourceCluster", "destinationCluster", "remoteAddress"]): {}}),
        1 => json!({"genericKey": {"descriptorValue": pick(random, &VALUES[1..])}}),
        2..=4 => {
            json!({"requestHeaders": {"headerName": pick(random, &NAMES), "descriptorKey": pick(random, &["on", "k"])}})
        }
        5 | 6 => json!({"metadata": {
            "descriptorKey": "m",
            "metadataKey": metadata_key(random, &["text", "empty", "limit", "none"]),
            "source": pick(random, &["DYNAMIC", "ROUTE_ENTRY"]),
            "defaultValue": pick(random, &["", "default"]),
            "skipIfAbsent": random.bool(),
        }}),
        _ => json!({"headerValueMatch": {
            "descriptorValue": pick(random, &VALUES[1..]),
            "expectMatch": random.bool(),
            "headers": (0..random.u8(1..3)).map(|_| matcher(random)).collect::<Value>(),
        }}),
    }
}

fn resource(random: &mut Rng, number: u8) -> Value {
    let list = |random: &mut Rng| {
        let limit = (random.u8(..4) == 0).then(|| json!({"dynamicMetadata": {"metadataKey": metadata_key(random, &["limit", "text", "none"])}}));
        let fixed = json!({"rateLimit": {"requestsPerUnit": 3, "unit": "DAY"}});
        let limit = limit.or((random.u8(..8) == 0).then_some(fixed));
        // The last domain alone has costs, so that lists run both in a filter and in a route.
        let cost = (number == 3).then(|| match random.u8(..3) {
            0 => json!({"number": random.u8(..3)}),
            _ => json!({"format": pick(random, &["%REQ(x-a)%", "%REQ(x-b?x-a)%", "%DYNAMIC_METADATA(test.filter:outer:limit:requests_per_unit)%"])}),
        });
        json!({"hitsAddend": cost, pick(random, &["actions", "setActions"]): (0..random.u8(1..3)).map(|_| action(random)).collect::<Value>(), "limit": limit})
    };
    let annotations = (number > 1).then(|| json!({"weir/domain": format!("domain {number}")}));
    let mut lists: Vec<Value> = (0..30).map(|_| list(random)).collect();
    let shown =
        NAMES.map(|name| json!({"requestHeaders": {"headerName": name, "descriptorKey": name}}));
    lists.extend([json!({"setActions": shown}), json!({"actions": [{"remoteAddress": {}}]})]);
    json!({"kind": "RateLimitConfig", "metadata": {"name": format!("r{number}"), "annotations": annotations}, "spec": {"raw": {"rateLimits": lists}}})
}

fn metadata(text: &str) -> Value {
    json!({"outer": {"text": text, "empty": "", "limit": {"requests_per_unit": 7, "unit": "HOUR"}}})
}

fn compare(seed: u64) {
    let hops = format!("--trusted-hops {}", seed % 3);
    let (random, folder, recorder) =
        (&mut Rng::with_seed(seed), TempDir::new().unwrap(), Recorder::default());
    let file = folder.path().join("limits.json").display().to_string();
    fs::write(&file, (0..4).map(|number| resource(random, number)).collect::<Value>().to_string())
        .unwrap();
    validate_bootstrap(&output(&mut weir(&format!("envoy {file} --upstream 127.0.0.1:1"))));

    let port = recorder.serve();
    let envoy = Envoy::generated(&format!("{file} {hops}"), &port.to_string(), |bootstrap| {
        // Lets a test name the peer. For one on loopback, Envoy would forward its own address.
        bootstrap["static_resources"]["listeners"][0]["listener_filters"] = json!([{"name": "proxy", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.listener.proxy_protocol.v3.ProxyProtocol",
        }}]);
        let manager = &mut bootstrap["static_resources"]["listeners"][0]["filter_chains"][0]["filters"]
            [0]["typed_config"];
        manager["route_config"]["virtual_hosts"][0]["routes"][0]["metadata"] =
            json!({"filter_metadata": {"test.filter": metadata("route")}});
        let setter = json!({"name": "set", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.set_metadata.v3.Config",
            "metadata": [{"metadata_namespace": "test.filter", "value": metadata("dynamic")}],
        }});
        manager["http_filters"].as_array_mut().unwrap().insert(0, setter);
    });

    for _ in 0..100 {
        let (method, path) = (pick(random, &["GET", "POST"]), target(random));
        let (family, peer) =
            [("TCP4", "198.51.100.77"), ("TCP6", "2001:db8:a:b::7")][random.usize(..2)];
        let mut headers: Vec<String> = (0..random.u8(..5))
            .map(|_| format!("{}: {}", pick(random, &NAMES[..5]), pick(random, &VALUES)))
            .collect();
        headers.extend((0..random.u8(..5)).map(|_| pick(random, &FORWARDED).into()));
        assert_eq!(
            headers
                .iter()
                .fold(envoy.http.clone(), |http, header| http.with(header))
                .send(&format!("PROXY {family} {peer} {peer} 1 2\r\n{method}"), &path, "")
                .status,
            200
        );
        let sent = recorder.take();

        let mut explain =
            weir(&format!("explain {file} --json -X {method} --path {path} -H host:example.test"));
        explain.args(hops.split(' ')).args([
            format!("--remote-address={peer}"),
            format!("--metadata=test.filter={}", metadata("dynamic")),
            format!("--route-metadata=test.filter={}", metadata("route")),
        ]);
        let explained: Value = serde_json::from_str(&output(
            explain.args(headers.iter().flat_map(|header| ["-H", header])),
        ))
        .unwrap();
        let computed = Recorder::explained(&explained);
        let only = |one: &[Value], other: &[Value]| {
            one.iter().filter(|item| !other.contains(item)).cloned().collect::<Value>()
        };
        assert!(
            !sent.is_empty() && computed == sent,
            "{method} {path} {headers:?}\nonly explain: {}\nonly Envoy: {}",
            only(&computed, &sent),
            only(&sent, &computed)
        );
    }
}

#[test]
fn explain_computes_what_envoy_sends() {
    (1..=3).for_each(compare);
}
