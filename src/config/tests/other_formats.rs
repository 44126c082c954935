use serde_json::{Value, json};

use super::{documents, rejection, rules, solo, warnings};
use crate::config::{Body, Options, read};

#[test]
fn a_star_is_a_wildcard_only_in_envoys_format() {
    let descriptors = "descriptors: [{key: path, value: '/a/*/b', rate_limit: {unit: day, requests_per_unit: 1}}]";
    assert_eq!(rules(format!("domain: edge\n{descriptors}")), ["edge: path~/a/*/b: 1 per day"]);
    assert_eq!(rules(solo(descriptors)), ["default.app: path=/a/*/b: 1 per day"]);
}

#[test]
fn envoys_format_rejects_what_its_server_rejects() {
    for (descriptor, cause) in [
        ("{key: k, ratelimit: {}}", "did you mean `rateLimit` or `rate_limit`?"),
        (
            "{key: k, rate_limit: {unit: day, requests_per_units: 1}}",
            "did you mean `requests_per_unit`?",
        ),
        ("{key: k, value: v, share_threshold: true}", "needs a value with `*`"),
        (
            "{key: k, rate_limit: {unit: day, name: a, replaces: [{name: a}]}}",
            "cannot replace itself",
        ),
        ("{key: k, rate_limit: {unit: day, replaces: [{name: ''}]}}", "`name` is missing or empty"),
        ("{key: k, metadata: text}", "expected a mapping"),
        ("word", "expected a mapping, found `word`"),
    ] {
        let message = rejection(format!("domain: edge\ndescriptors: [{descriptor}]"));
        assert!(message.contains(cause), "{message}");
    }
    assert!(rejection("descriptors: []").contains("`domain` is missing"));
}

fn throttling(change: impl FnOnce(&mut Value)) -> String {
    let mut document = json!({
        "operationMetadata": {"targetScope": "ALL", "deploy": true, "deployTargetEnvironmentNameList": ["prod"]},
        "policy": {
            "type": "policy-api-based-throttling",
            "name": "Api",
            "messageCountForInterval": 10,
            "throttlingInterval": "ONE_SECOND",
            "targetVariableForIdentity": {"name": "client", "type": "HEADER", "headerName": "X-Client"},
        },
    });
    change(&mut document);
    serde_json::to_string_pretty(&document).unwrap()
}

#[test]
fn the_first_matching_detail_wins_and_inherits_what_it_omits() {
    let text = throttling(|document| {
        document["policy"]["detailList"] = json!([
            {"targetValue": "big.co", "messageCountForInterval": 20},
            {"targetValue": "big.*", "regexExpression": true, "quotaInterval": "ONE_MINUTE", "intervalPeriodLength": 2},
            {"targetValue": "bigger", "messageCountForInterval": 99},
            {"messageCountForInterval": 98},
        ]);
    });
    assert_eq!(
        rules(&text),
        [
            "default.Api: client=big.co: 20 per second",
            "default.Api: client~big.*: 10 per 2 minutes",
            "default.Api: client: 10 per second"
        ]
    );
    let warnings = &warnings(&text);
    assert!(warnings[0].contains("policy.detailList[2]: never applies"));
    assert!(warnings[1].contains("policy.detailList[3]: never applies: it has no `targetValue`"));
}

#[test]
fn an_endpoints_method_is_read_in_either_spelling() {
    for field in ["targetEndpointHTTPMethod", "target_endpoint_http_method"] {
        let text = throttling(|document| {
            document["operationMetadata"] = json!({"target_endpoint": "/a", field: "POST"})
        });
        let document = &documents(&text)[0];
        let Body::Rules(resource) = &document.body else { panic!("{document:?}") };
        assert_eq!(resource.actions[0].only_when[1].name, ":method");
        assert_eq!(warnings(&text), [""; 0]);
    }
}

#[test]
fn only_a_list_of_known_kinds_is_opened() {
    assert!(documents("{kind: IPAllowList, items: [192.0.2.1]}").is_empty());
    let item = "{kind: RateLimitConfig, metadata: {name: a}, spec: {raw: {}}}";
    for kind in ["List", "RateLimitConfigList"] {
        assert_eq!(documents(format!("{{kind: {kind}, items: [{item}]}}"))[0].name, "default.a");
    }
}

#[test]
fn an_identity_is_an_address_a_header_or_nothing() {
    let with = |identity| {
        throttling(|document| document["policy"]["targetVariableForIdentity"] = identity)
    };
    let context = |value| json!({"name": "ip", "type": "CONTEXT_VALUES", "contextValue": value});
    assert_eq!(
        rules(with(context("REQUEST_REMOTE_ADDRESS"))),
        ["default.Api: remote_address: 10 per second"]
    );
    assert_eq!(rules(with(Value::Null)), ["default.Api: (every request): 10 per second"]);
    assert!(
        rejection(with(context("REQUEST_SIZE"))).contains("`REQUEST_SIZE` cannot be expressed")
    );
    assert!(
        rejection(with(json!({"name": "id", "type": "BODY"})))
            .contains("`BODY` cannot be expressed")
    );
}

#[test]
fn a_policy_is_left_out_of_other_environments_and_when_not_deployed() {
    let is_served = |text: String, environment: Option<&str>| {
        let options = Options { environment: environment.map(Into::into), ..Options::default() };
        match &read(&"a.json".into(), text.as_bytes(), &options)[0].body {
            Body::Rejected(message) => panic!("{message:?}"),
            body => matches!(body, Body::Rules(_)),
        }
    };
    assert!(is_served(throttling(|_| ()), None) && is_served(throttling(|_| ()), Some("prod")));
    assert!(!is_served(throttling(|_| ()), Some("test")));
    let bare = || throttling(|document| document["operationMetadata"] = Value::Null);
    assert!(is_served(bare(), None) && !is_served(bare(), Some("prod")));
    assert!(!is_served(
        throttling(|document| document["operationMetadata"]["deploy"] = false.into()),
        None
    ));
}

#[test]
fn what_envoy_gateway_generates_has_no_warning_but_a_shadow_that_leads_nowhere_has() {
    let chain = |shadow| {
        format!(
            "name: l\ndomain: l\ndescriptors: [{{key: a, shadow_mode: true, rate_limit: null, descriptors: \
             [{{key: b, shadow_mode: {shadow}, rate_limit: {{unit: DAY, requests_per_unit: 1, name: ''}}}}]}}]"
        )
    };
    assert_eq!([true, false].map(|shadow| warnings(chain(shadow)).len()), [0, 1]);
}

#[test]
fn the_yaml_that_envoyproxy_ratelimit_loads() {
    for (fields, amount, shadow, warning) in [
        ("rate_limit: {unlimited: true, unit: '', requests_per_unit: 0}", None, false, ""),
        ("rate_limit: {unlimited: Y, unit: UNKNOWN}", None, false, ""),
        ("shadow_mode: y, rate_limit: {unit: day, requests_per_unit: 0x10}", Some(16), true, ""),
        ("shadow_mode: N, rate_limit: {unit: day, requests_per_unit: 0o17}", Some(15), false, ""),
        ("rate_limit: {unit: day, requests_per_unit: 0b11}", Some(3), false, ""),
        (
            "rate_limit: {unit: day, requests_per_unit: 9, requests_per_unit: 2}",
            Some(2),
            false,
            "the last wins",
        ),
        ("value: 192.0.2.0/24, rate_limit: {unlimited: true}", None, false, "use `valueCidr`"),
    ] {
        let text = format!("domain: d\ndescriptors: [{{key: remote_address, {fields}}}]");
        let policy = super::policy(&text);
        let rule = policy.resources()[0].rules().next().unwrap();
        assert_eq!(
            (rule.limit.map(|limit| limit.amount), rule.shadow),
            (amount, shadow),
            "{fields}"
        );
        let warnings = warnings(&text).concat();
        assert!(
            warnings.contains(warning) && warnings.is_empty() == warning.is_empty(),
            "{warnings}"
        );
    }
}
