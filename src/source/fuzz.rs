//! The fuzz target for config.
//!
//! Any bytes, from any source, give one-line messages, or a policy that can be linted, explained
//! and written for Envoy. What is stored of a good document gives another replica the same one.
//! As Envoy's config, they give a message, or a model that can route requests.

use super::kubernetes::shallow;

use crate::config::{self, Body, Defaults, Document, Options, SourceText};
use crate::{analysis, envoy, policy};

pub fn run(bytes: &[u8]) {
    let options = Options { kubernetes_notes: true, reads_tests: true, ..Options::default() };
    check(config::read(&"file".into(), bytes, &options));
    check(vec![config::xds::read(config::xds::TYPE_URL, bytes, options.defaults)]);
    // The bytes are read as an object from Kubernetes.
    if let Ok(json) = shallow::read(&mut serde_json::Deserializer::from_slice(bytes)) {
        check(config::read_json(&"file".into(), &json, options.defaults));
    }
    // The bytes are read as a last good version from Redis.
    if let Ok(stored) = serde_json::from_slice::<SourceText>(bytes) {
        config::read_again(&stored, options.defaults);
    }
    config::looks_like_config(bytes);
    check_as_envoy_config(bytes);
}

fn check_as_envoy_config(bytes: &[u8]) {
    let mut reader = config::EnvoyReader::default();
    let read = reader.read(&"file".into(), bytes);
    for text in reader.warnings.iter().chain(read.as_ref().err()) {
        assert!(text.starts_with("file") && !text.contains(char::is_control), "{text:?}");
    }
    let Ok(gateway) = envoy::Gateway::compile(reader.config, None) else { return };
    let (policy, secrets) = (&crate::fuzzing::POLICY, policy::Secrets::default());
    analysis::lint_gateway(policy, &gateway, &secrets);
    for (host, path) in [("a.shop.test:80", "/login?q=a"), ("é.", "//A/../%2f;é"), ("", "")] {
        let headers = [("host", host), ("cookie", "a=\"b\""), ("x-forwarded-for", "192.0.2.1,")];
        let headers = headers.map(|(name, value)| (name.into(), value.into())).into();
        let request = envoy::SampleRequest { path: path.into(), headers, ..Default::default() };
        let _ = analysis::explain_http(policy, &gateway, &request, &secrets);
    }
}

fn check(documents: Vec<Document>) {
    let mut policy = policy::Policy::default();
    let secrets = policy::Secrets::default();
    for document in documents {
        let mut messages = document.warnings;
        match document.body {
            Body::Rules(resource) => {
                let stored = serde_json::to_vec(&document.source_text).unwrap();
                let stored = serde_json::from_slice(&stored).unwrap();
                let again = config::read_again(&stored, Defaults::default());
                let mut good = again.iter().filter(|other| matches!(other.body, Body::Rules(_)));
                assert!(good.any(|other| other.id == document.id), "{again:?}");
                let source_text = document.source_text.as_ref().unwrap();
                assert!(config::export(&document.id, source_text).is_some());
                let _ = policy.add(&resource);
            }
            Body::Rejected(message) => messages.push(message),
            Body::Note(note) => {
                assert!(!note.contains(char::is_control), "{note:?}");
                messages.push(config::Message::harmless(note));
            }
            Body::LeftOut(_) | Body::Test(_) => {}
        }
        for text in
            messages.iter().flat_map(|message| [message.unmasked(), message.render(&secrets)])
        {
            assert!(!text.contains(char::is_control), "{text:?}");

            assert!(text.starts_with("file") || text.starts_with("xds:"), "{text:?}");
        }
    }
    if policy.resources().is_empty() {
        return;
    }
    analysis::lint(&policy, &secrets);
    let headers = vec![("x-user".into(), "a".into())];
    let request = envoy::SampleRequest { headers, ..envoy::SampleRequest::default() };
    let gateway = envoy::Gateway::of_rules(&policy, 1);
    analysis::explain_http(&policy, &gateway, &request, &secrets).unwrap();
    let rls = "weir:1".parse().unwrap();
    let options =
        envoy::Options { rls, headers: true, failure_mode_deny: false, trusted_hops: 1, secrets };
    if let Ok(text) = envoy::fragment(&policy, &options) {
        let written: serde_json::Value = serde_yaml_ng::from_str(&text).unwrap();
        let lists: usize = policy.resources().iter().map(|resource| resource.actions.len()).sum();
        let filters = written["http_filters"].as_array().unwrap().iter();
        let holders = filters.map(|filter| &filter["typed_config"]).chain([&written]);
        let counts = holders.filter_map(|holder| holder["rate_limits"].as_array().map(Vec::len));
        let added = gateway.filters.into_iter().filter_map(|filter| filter.lease_action);
        assert_eq!(counts.sum::<usize>(), lists + added.count());
    }
}
