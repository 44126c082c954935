//! For random actions and requests, `weir explain` computes what a real Envoy sends.

use std::fs;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::proto::rate_limit_service_server::{RateLimitService, RateLimitServiceServer};
use crate::harness::proto::{RateLimitRequest, RateLimitResponse};
use crate::harness::*;

/// Stands where Weir would, to see exactly what Envoy sends.
#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<Value>>>);

#[tonic::async_trait]
impl RateLimitService for Recorder {
    async fn should_rate_limit(
        &self,
        call: tonic::Request<RateLimitRequest>,
    ) -> tonic::Result<tonic::Response<RateLimitResponse>> {
        let (call, text) =
            (call.into_inner(), |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned());
        for descriptor in call.descriptors {
            let entries: Value = descriptor
                .entries
                .iter()
                .map(|entry| json!({"key": text(&entry.key), "value": text(&entry.value)}))
                .collect();
            let limit = descriptor.limit.map(|limit| {
                format!(
                    "{} per {}",
                    limit.requests_per_unit,
                    limit.unit().as_str_name().to_lowercase()
                )
            });
            self.0.lock().push(json!([text(&call.domain), entries, limit]));
        }
        Ok(RateLimitResponse { overall_code: 1, ..Default::default() }.into())
    }
}

const NAMES: [&str; 11] = [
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
const PATHS: [&str; 9] = [
    "/",
    "/a",
    "/a?b",
    "/ab/",
    "//a",
    "/b/../a",
    "/a/./b/..",
    "/b/%2E%2e/a?x=/../y",
    "/%61%2f%7e%20%5F%2D%zz?%61",
];

fn pick<'a>(random: &mut Rng, all: &[&'a str]) -> &'a str {
    all[random.usize(..all.len())]
}

fn matcher(random: &mut Rng) -> Value {
    let (field, test) = match random.u8(..6) {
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
        _ => ("suffixMatch", json!(pick(random, &VALUES[1..]))),
    };
    json!({"name": pick(random, &NAMES[..8]), field: test, "invertMatch": random.bool()})
}

fn metadata_key(random: &mut Rng, last: &[&str]) -> Value {
    json!({"key": "test.filter", "path": [{"key": "outer"}, {"key": pick(random, last)}]})
}

fn action(random: &mut Rng) -> Value {
    match random.u8(..12) {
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
        json!({pick(random, &["actions", "setActions"]): (0..random.u8(1..3)).map(|_| action(random)).collect::<Value>(), "limit": limit})
    };
    let annotations = (number > 1).then(|| json!({"weir/domain": format!("domain {number}")}));
    let lists: Value = (0..30).map(|_| list(random)).collect();
    json!({"kind": "RateLimitConfig", "metadata": {"name": format!("r{number}"), "annotations": annotations}, "spec": {"raw": {"rateLimits": lists}}})
}

fn metadata(text: &str) -> Value {
    json!({"outer": {"text": text, "empty": "", "limit": {"requests_per_unit": 7, "unit": "HOUR"}}})
}

fn compare(seed: u64) {
    let (random, folder, recorder) =
        (&mut Rng::with_seed(seed), TempDir::new().unwrap(), Recorder::default());
    let file = folder.path().join("limits.json").display().to_string();
    fs::write(&file, (0..4).map(|number| resource(random, number)).collect::<Value>().to_string())
        .unwrap();
    crate::generated::validate(&output(&mut weir(&format!("envoy {file} --upstream 127.0.0.1:1"))));

    let port = serve_http(
        tonic::service::Routes::new(RateLimitServiceServer::new(recorder.clone()))
            .into_axum_router(),
    );
    let envoy = Envoy::generated(&file, &port.to_string(), |bootstrap| {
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
        let (method, path) = (pick(random, &["GET", "POST"]), pick(random, &PATHS));
        let headers: Vec<String> = (0..random.u8(..5))
            .map(|_| format!("{}: {}", pick(random, &NAMES[..5]), pick(random, &VALUES)))
            .collect();
        assert_eq!(
            headers
                .iter()
                .fold(envoy.http.clone(), |http, header| http.with(header))
                .send(method, path, "")
                .status,
            200
        );
        let sent = std::mem::take(&mut *recorder.0.lock());

        let mut explain =
            weir(&format!("explain {file} --json -X {method} --path {path} -H host:example.test"));
        explain.args([
            format!("--metadata=test.filter={}", metadata("dynamic")),
            format!("--route-metadata=test.filter={}", metadata("route")),
        ]);
        let explained: Value = serde_json::from_str(&output(
            explain.args(headers.iter().flat_map(|header| ["-H", header])),
        ))
        .unwrap();
        let computed = explained["descriptors"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| json!([one["domain"], one["entries"], one["limit_override"]]));
        let computed: Vec<Value> = computed.collect();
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
