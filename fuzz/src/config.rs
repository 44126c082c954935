//! Any bytes give one-line messages, or a policy that can be linted, explained and written for Envoy.
#![no_main]

#[path = "../../src/analysis/mod.rs"]
mod analysis;
#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../src/envoy/mod.rs"]
mod envoy;
#[path = "../../src/policy/mod.rs"]
mod policy;
#[path = "../../src/proto.rs"]
mod proto;

use config::Body;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut policy = policy::Policy::default();
    let documents = config::read(&"file".into(), bytes, &config::Options::default());
    for document in documents.into_iter().chain([config::xds::read(config::xds::TYPE_URL, bytes)]) {
        let mut messages = document.warnings;
        match document.body {
            Body::Rules(resource) => drop(policy.add(&resource)),
            Body::Rejected(message) => messages.push(message),
            Body::LeftOut(_) | Body::Note(_) => {}
        }
        assert!(messages.iter().all(|text| (text.starts_with("file") || text.starts_with("xds:"))
            && !text.contains(char::is_control)));
    }
    let secrets = policy::Secrets::default();
    analysis::lint(&policy, &secrets);
    let request =
        envoy::HttpRequest::new("GET", "/", &["x-user: a".into()], [127, 0, 0, 1].into(), 1);
    analysis::explain_http(&policy, &request.unwrap(), &secrets);
    let rls = "weir:1".parse().unwrap();
    let options = envoy::Options { rls, headers: true, failure_mode_deny: false, trusted_hops: 1 };
    if let Ok(text) = envoy::fragment(&policy, &options) {
        let written: serde_json::Value = serde_yaml_ng::from_str(&text).unwrap();
        let lists: usize = policy.resources().iter().map(|resource| resource.actions.len()).sum();
        let filters = written["http_filters"].as_array().unwrap().iter();
        let places = filters.map(|filter| &filter["typed_config"]).chain([&written]);
        let counts = places.filter_map(|place| place["rate_limits"].as_array().map(Vec::len));
        assert_eq!(counts.sum::<usize>(), lists);
    }
});
