//! Keeps the JSON Schema for editors in step with the readers.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{documents, solo};
use crate::config::{Body, Message};
use crate::policy::{Algorithm, Unit};

fn schema() -> Value {
    serde_json::from_str(include_str!("../../../deploy/config.schema.json")).unwrap()
}

/// Returns, for each of the schema's objects, a document with the unknown field `qqqq` in it.
fn probes() -> Vec<(&'static str, String)> {
    let action = |action: &str| solo(&format!("rateLimits: [{{actions: [{action}]}}]"));
    let header = |header: &str| {
        action(&format!("{{headerValueMatch: {{descriptorValue: v, headers: [{header}]}}}}"))
    };
    let metadata =
        |key: &str| action(&format!("{{metadata: {{descriptorKey: k, metadataKey: {key}}}}}"));
    let address = |matcher: &str| {
        action(&format!(
            "{{remoteAddressMatch: {{descriptorValue: v, addressMatcher: {matcher}}}}}"
        ))
    };
    let envoy = |descriptor: &str| format!("domain: d\ndescriptors: [{descriptor}]");
    let policy = |rest: &str| {
        format!(
            "policy: {{type: policy-api-based-throttling, name: p, messageCountForInterval: 1, quotaInterval: ONE_DAY, {rest}}}"
        )
    };
    vec![
        ("resource", solo("") + "qqqq: 1"),
        ("spec", solo("") + "  qqqq: 1"),
        ("raw", solo("qqqq: 1")),
        ("descriptor", solo("descriptors: [{qqqq: 1}]")),
        ("rateLimit", solo("descriptors: [{key: k, rateLimit: {qqqq: 1}}]")),
        ("listedLimit", solo("descriptors: [{key: k, limits: [{qqqq: 1}]}]")),
        ("setDescriptor", solo("setDescriptors: [{qqqq: 1}]")),
        ("simpleDescriptor", solo("setDescriptors: [{simpleDescriptors: [{qqqq: 1}]}]")),
        ("actionLists", solo("rateLimits: [{qqqq: 1}]")),
        ("limit", solo("rateLimits: [{limit: {qqqq: 1}}]")),
        ("dynamicMetadata", solo("rateLimits: [{limit: {dynamicMetadata: {qqqq: 1}}}]")),
        ("action", action("{remoteAddress: {}, qqqq: 1}")),
        ("requestHeaders", action("{requestHeaders: {qqqq: 1}}")),
        ("genericKey", action("{genericKey: {qqqq: 1}}")),
        ("headerValueMatch", action("{headerValueMatch: {qqqq: 1}}")),
        ("metadata", action("{metadata: {qqqq: 1}}")),
        ("hitsAddend", solo("rateLimits: [{hitsAddend: {qqqq: 1}}]")),
        ("maskedRemoteAddress", action("{maskedRemoteAddress: {qqqq: 1}}")),
        ("queryParameters", action("{queryParameters: {qqqq: 1}}")),
        ("queryParameterValueMatch", action("{queryParameterValueMatch: {qqqq: 1}}")),
        (
            "parameter",
            action(
                "{queryParameterValueMatch: {descriptorValue: v, queryParameters: [{qqqq: 1}]}}",
            ),
        ),
        ("remoteAddressMatch", action("{remoteAddressMatch: {qqqq: 1}}")),
        ("addressMatcher", address("{qqqq: 1}")),
        ("addressRange", address("{ranges: [{qqqq: 1}]}")),
        ("fixedLimit", solo("rateLimits: [{limit: {rateLimit: {qqqq: 1}}}]")),
        ("cel", action("{cel: {qqqq: 1}}")),
        ("stringMatch", header("{name: x, stringMatch: {qqqq: 1}}")),
        ("safeRegex", header("{name: x, safeRegexMatch: {qqqq: 1}}")),
        ("header", header("{qqqq: 1}")),
        ("range", header("{name: x, rangeMatch: {qqqq: 1}}")),
        ("metadataKey", metadata("{qqqq: 1}")),
        ("segment", metadata("{path: [{qqqq: 1}]}")),
        ("envoyFile", envoy("") + "\nqqqq: 1"),
        ("envoyDescriptor", envoy("{qqqq: 1}")),
        ("envoyRateLimit", envoy("{key: k, rate_limit: {qqqq: 1}}")),
        ("listedEnvoyLimit", envoy("{key: k, limits: [{qqqq: 1}]}")),
        ("replaced", envoy("{key: k, rate_limit: {unit: day, replaces: [{qqqq: 1}]}}")),
        ("throttlingFile", policy("") + "\nqqqq: 1"),
        ("throttlingPolicy", policy("qqqq: 1")),
        (
            "throttlingDetail",
            policy(
                "targetVariableForIdentity: {type: HEADER, name: n, headerName: h}, detailList: [{qqqq: 1}]",
            ),
        ),
    ]
}

#[test]
fn each_object_has_the_fields_that_its_reader_knows() {
    let schema = schema();
    for (name, text) in probes() {
        let document = documents(&text).remove(0);
        let rejection =
            if let Body::Rejected(message) = document.body { Some(message) } else { None };
        let diagnostics: Vec<String> =
            document.warnings.iter().chain(&rejection).map(Message::unmasked).collect();
        let known = diagnostics
            .iter()
            .find_map(|text| text.split_once("the fields here are "))
            .unwrap_or_else(|| panic!("{name}: {diagnostics:?}"));
        let described =
            schema["$defs"][name]["properties"].as_object().unwrap().keys().map(String::as_str);
        let known = known.1.split("; ").next().unwrap().split(", ");
        assert_eq!(described.collect::<BTreeSet<_>>(), known.collect(), "{name}");
    }
    assert_eq!(
        schema["$defs"]
            .as_object()
            .unwrap()
            .values()
            .filter(|one| one.get("properties").is_some())
            .count(),
        probes().len()
    );
}

#[test]
fn its_enums_are_the_readers() {
    let schema = schema();
    let names = |field: &str| {
        let all = schema["$defs"]["rateLimit"]["properties"][field]["enum"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(Value::as_str);
        all.filter(|name| name.starts_with(char::is_uppercase)).collect::<Vec<_>>()
    };
    assert_eq!(names("unit"), Unit::ALL.map(Unit::name));
    assert_eq!(names("algorithm"), Algorithm::ALL.map(Algorithm::name));
}
