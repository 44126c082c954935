//! A fuzz target.
//!
//! Any bytes, from any source, give one-line messages, or a policy that can be linted, explained
//! and written for Envoy. What is stored of a good document gives another replica the same one.

use super::kubernetes::shallow;
use super::redact;
use crate::config::{self, Body, Document, Options, Written};
use crate::{analysis, envoy, policy};

pub fn run(bytes: &[u8]) {
    let options = Options { foresee_cluster: true, ..Options::default() };
    check(config::read(&"file".into(), bytes, &options));
    check(vec![config::xds::read(config::xds::TYPE_URL, bytes)]);
    // As Kubernetes would send it.
    if let Ok(json) = shallow::read(&mut serde_json::Deserializer::from_slice(bytes)) {
        check(config::read_json(&"file".into(), &json));
    }
    // As a last good version comes from Redis.
    if let Ok(written) = serde_json::from_slice::<Written>(bytes) {
        written.read();
    }
    config::looks_like_config(bytes);
}

fn check(documents: Vec<Document>) {
    let (mut policy, secrets) = (policy::Policy::default(), policy::Secrets::default());
    for document in documents {
        let mut messages = document.warnings;
        match document.body {
            Body::Rules(resource) => {
                let stored = serde_json::to_vec(&document.written).unwrap();
                let again = serde_json::from_slice::<Written>(&stored).unwrap().read();
                let mut good = again.iter().filter(|other| matches!(other.body, Body::Rules(_)));
                assert!(good.any(|other| other.id == document.id), "{again:?}");
                drop(policy.add(&resource));
            }
            Body::Rejected(message) | Body::Note(message) => messages.push(message),
            Body::LeftOut(_) => {}
        }
        for mut text in messages {
            assert!(!text.contains(char::is_control), "{text:?}");
            redact::redact(&mut text, &secrets);
            assert!(text.starts_with("file") || text.starts_with("xds:"), "{text:?}");
        }
    }
    if policy.resources().is_empty() {
        return;
    }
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
}
