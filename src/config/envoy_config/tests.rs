//! The wrappings in which tools give Envoy's config. What it means is tested against a real Envoy.

use serde_json::{Value, json};

use super::EnvoyReader;
use crate::envoy::{Gateway, SampleRequest};

fn listener(filter: Value) -> Value {
    let manager = json!({"@type": "a.HttpConnectionManager", "rds": {"routeConfigName": "r"}, "httpFilters": [filter]});
    json!({"name": "l", "defaultFilterChain": {"filters": [{"typedConfig": manager}]}})
}

fn rate_limit(domain: &str) -> Value {
    json!({"name": "limit", "typedConfig": {"@type": "envoy.extensions.filters.http.ratelimit.v3.RateLimit", "domain": domain}})
}

fn routes() -> Value {
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "c", "rateLimits": [{"actions": [{"remoteAddress": {}}]}]}});
    json!({"name": "r", "virtualHosts": [{"domains": ["*"], "routes": [route]}]})
}

fn dump(listener_state: Value) -> Value {
    json!({"configs": [
        {"dynamicListeners": [listener_state]},
        {"dynamicRouteConfigs": [{"routeConfig": routes()}]},
        {"ecdsFilters": [{"ecdsFilter": rate_limit("d")}]},
    ]})
}

/// Returns the domains that a request is sent to.
fn domains(files: &[Value]) -> Vec<String> {
    let mut reader = EnvoyReader::default();
    for (index, file) in files.iter().enumerate() {
        let text =
            if index % 2 == 0 { file.to_string() } else { serde_yaml_ng::to_string(file).unwrap() };
        reader.read(&"file".into(), text.as_bytes()).unwrap();
    }
    let gateway = Gateway::compile(reader.config, None).unwrap();
    let (request, routing) = SampleRequest::default().send(&gateway).unwrap();
    let calls = request.requests(routing.filters(&gateway), |_| true, |_, _, _| {}).before;
    calls.iter().map(|call| String::from_utf8_lossy(&call.domain).into()).collect()
}

#[test]
fn each_tools_wrapping_gives_the_same_model() {
    let active = |filter| dump(json!({"activeState": {"listener": listener(filter)}}));
    let plain = active(rate_limit("d"));
    let patched = json!({"name": "limit", "typedConfig": {
        "@type": "type.googleapis.com/udpa.type.v1.TypedStruct",
        "typeUrl": "envoy.extensions.filters.http.ratelimit.v3.RateLimit",
        "value": {"domain": "d"},
    }});
    for files in [
        vec![plain.clone()],
        vec![json!({"namespace": {"pod-1": plain, "pod-2": plain}})],
        vec![json!({"xds": {"default/gateway": plain}})],
        vec![json!([listener(rate_limit("d"))]), json!([routes()])],
        vec![active(patched)],
        vec![active(json!({"name": "limit", "configDiscovery": {}}))],
        vec![dump(json!({
            "warmingState": {"listener": listener(rate_limit("next"))},
            "activeState": {"listener": listener(rate_limit("d"))},
        }))],
    ] {
        assert_eq!(domains(&files), ["d"], "{files:?}");
    }
}
