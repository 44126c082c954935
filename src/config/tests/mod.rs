//! Tests of reading config, and helpers with which other modules' tests build a policy.

use std::sync::Arc;

use proptest::prelude::*;

use super::{Body, Document, Message, Options, read};
use crate::policy::{Limit, Policy, Resource};
use crate::seeded;

mod defaults;
mod leases;
mod other_formats;
mod rejections;
mod schema;

pub fn documents(text: impl AsRef<[u8]>) -> Vec<Document> {
    read(&"a.yaml".into(), text.as_ref(), &Options::default())
}

#[track_caller]
fn resources(text: impl AsRef<[u8]>) -> Vec<Arc<Resource>> {
    let resource = |document: Document| match document.body {
        Body::Rules(resource) => resource,
        other => panic!("{other:?}"),
    };
    documents(text).into_iter().map(resource).collect()
}

#[track_caller]
pub fn policy(text: impl AsRef<[u8]>) -> Policy {
    let mut policy = Policy::default();
    for resource in resources(text) {
        policy.add(&resource).unwrap();
    }
    policy
}

/// Returns a `RateLimitConfig` named `default.app`. The first line of `raw` is line 5.
pub fn solo(raw: &str) -> String {
    let raw: String = raw.lines().map(|line| format!("    {line}\n")).collect();
    format!("kind: RateLimitConfig\nmetadata: {{name: app}}\nspec:\n  raw:\n{raw}")
}

/// Returns each rule as `domain: path: limit`.
#[track_caller]
fn rules(text: impl AsRef<[u8]>) -> Vec<String> {
    let describe = |resource: &Arc<Resource>| {
        resource
            .rules()
            .map(|rule| format!("{}: {rule}: {}", resource.domain, Limit::describe(rule.limit)))
            .collect::<Vec<_>>()
    };
    resources(text).iter().flat_map(describe).collect()
}

#[track_caller]
fn rejection(text: impl AsRef<[u8]>) -> String {
    match &documents(text)[..] {
        [Document { body: Body::Rejected(message), .. }] => message.unmasked(),
        other => panic!("{other:?}"),
    }
}

/// Returns the warnings about the first document.
fn warnings(text: impl AsRef<[u8]>) -> Vec<String> {
    documents(text)[0].warnings.iter().map(Message::unmasked).collect()
}

const PLAIN: &str = "\
kind: RateLimitConfig
metadata:
  name: app
spec:
  raw:
    descriptors:
      - key: city
        value: São Paulo
        rateLimit:
          requestsPerUnit: 10
          unit: MINUTE
";

#[test]
fn every_way_of_saving_gives_the_same_rules() {
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        (mark.to_owned() + PLAIN).encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let json = "\t{\"kind\":\"RateLimitConfig\",\n\t\"metadata\":{\"name\":\"app\",\"note\":\"\\ud83d\\ude00\"},\n\t\"spec\":{\"raw\":{\"descriptors\":\n\
                [{\"key\":\"city\",\"value\":\"S\\u00e3o Paulo\",\"rate_limit\":{\"requests_per_unit\":\"10\",\"unit\":2}}]}}}";
    for saved in [
        PLAIN.into(),
        format!("\u{feff}{PLAIN}").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        PLAIN.replace('\n', "\r\n").into(),
        PLAIN.replace('\n', "\r").into(),
        PLAIN
            .replace("  ", "\u{a0}\u{a0}")
            .replace(": ", ":\u{a0}")
            .replace("- ", "-\u{a0}")
            .replace('\n', "\u{a0}\n")
            .into(),
        PLAIN.replace("MINUTE", "minute").replace("10", "'10'").into(),
        PLAIN.replace("10", "1e1").into(),
        format!("%YAML 1.1\n# note\n---\n{PLAIN}...\n---\n# nothing\n").into(),
        json.into(),
        format!("[{json}]").into(),
    ] {
        assert_eq!(
            rules(&saved),
            ["default.app: city=São Paulo: 10 per minute"],
            "{}",
            String::from_utf8_lossy(&saved)
        );
    }
}

#[test]
fn keys_and_values_are_the_text_as_typed() {
    let long = "1".repeat(30);
    for typed in [
        "411",
        "007",
        "1.10",
        "true",
        "True",
        "no",
        "0x1F",
        "1e3",
        "+1",
        "1_000",
        ".inf",
        "2026-01-01",
        "a\u{a0}b",
        &long,
    ] {
        let text = solo(&format!(
            "descriptors:\n- key: {typed}\n  value: &v {typed}\n  descriptors: [{{key: k, value: *v, rateLimit: {{unlimited: true}}}}]"
        ));
        assert_eq!(rules(text), [format!("default.app: {typed}={typed} > k={typed}: unlimited")]);
    }
    for nothing in ["", "''", "null"] {
        assert_eq!(
            rules(PLAIN.replace("São Paulo", nothing)),
            ["default.app: city: 10 per minute"]
        );
    }
}

#[test]
fn anchors_and_merge_keys_are_resolved() {
    let text = solo(
        "descriptors:
- &first {key: a, rateLimit: &slow {unit: HOUR, requestsPerUnit: 1}}
- {<<: *first, key: b}
- {key: c, rateLimit: {requestsPerUnit: 3, <<: [{unit: DAY}, *slow]}}",
    );
    assert_eq!(
        rules(text),
        ["default.app: a: 1 per hour", "default.app: b: 1 per hour", "default.app: c: 3 per day"]
    );
}

#[test]
fn kubectl_output_gives_each_item_and_skips_other_kinds() {
    let text = "\
apiVersion: v1
kind: List
metadata: {resourceVersion: ''}
items:
- {kind: Deployment, metadata: {name: web}, spec: {replicas: !Ref count}}
- kind: RateLimitServerConfig
  metadata: {name: a, namespace: shop, uid: 1-2, annotations: {weir/domain: edge}}
  spec: {destinationServers: [], raw: {setDescriptors: [{rateLimit: {unit: week, requestsPerUnit: 1}}]}}
  status: {state: ACCEPTED}
- {kind: Settings, metadata: {name: bare}, spec: {gloo: {}}}
- kind: Settings
  metadata: {name: default, namespace: gloo-system}
  spec: {gloo: {}, ratelimit: {descriptors: [{key: k, rateLimit: {unit: YEAR, requestsPerUnit: 2}}]}}
";
    assert_eq!(rules(text), ["edge: {}: 1 per week", "custom: k: 2 per year"]);
    assert!(documents(text).iter().all(|document| document.warnings.is_empty()));
}

#[test]
fn extensions_are_read() {
    let text = solo(
        "descriptors:
- {key: a, valueRegex: 'x.*', rateLimit: {unit: MINUTE, unitMultiplier: 2, requestsPerUnit: 5, algorithm: sliding_window}}
- {key: b, rateLimit: {unit: SECOND, requestsPerUnit: 5, algorithm: TokenBucket, burst: 20}}",
    );
    assert_eq!(
        rules(text),
        ["default.app: a~x.*: 5 per 2 minutes, sliding", "default.app: b: 5 per second, burst 20"]
    );
}

#[test]
fn what_is_harmless_or_outside_the_rules_is_a_warning() {
    let text = solo(
        "descriptors: [{key: k, rateLimit: {unit: DAY}}]
rateLimit: []
rateLimits:
- actions: [{requestHeaders: {headerName: x, descriptorKey: k, colour: red}}]
- actions: [{remoteAdress: {}}]",
    );
    assert_eq!(
        warnings(text),
        [
            "a.yaml:6: default.app: spec.raw: unknown field `rateLimit`; did you mean `rateLimits`?",
            "a.yaml:5: default.app: spec.raw.descriptors[0].rateLimit: `requestsPerUnit` is omitted, so it is 0 and every request is denied",
            "a.yaml:8: default.app: spec.raw.rateLimits[0].actions[0].requestHeaders: unknown field `colour`; the fields here are headerName, descriptorKey, skipIfAbsent",
            "a.yaml:9: default.app: spec.raw.rateLimits[1].actions[0]: unknown action `remoteAdress`; did you mean `remoteAddress`?",
        ]
    );
}

#[test]
fn a_syntax_error_stays_in_its_document() {
    let all = documents(format!("{PLAIN}---\nkind: [a\n---\n{}", PLAIN.replace("app", "other")));
    let [Body::Rules(_), Body::Rejected(message), Body::Rules(last)] =
        [&all[0].body, &all[1].body, &all[2].body]
    else {
        panic!("{all:?}")
    };
    let message = message.unmasked();
    assert!(
        message.starts_with("a.yaml:14: not valid YAML") && message.contains("at line 13 column 7"),
        "{message}"
    );
    assert_eq!(last.rules().next().unwrap().origin.line, 21);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_damaged_file_is_accepted_or_gets_a_one_line_message(edits in prop::collection::vec((0..PLAIN.len(), any::<u8>()), 1..6)) {
        let mut bytes = PLAIN.as_bytes().to_vec();
        for (index, byte) in edits {
            bytes[index] = byte;
        }
        for document in documents(bytes) {
            if let Body::Rejected(message) = document.body {
                let message = message.unmasked();
                prop_assert!(message.starts_with("a.yaml:") && !message.contains(char::is_control), "{message}");
            }
        }
    }
}

#[test]
fn typos_that_would_change_the_domain_or_the_value_are_not_silent() {
    let warnings = warnings(
        PLAIN.replace("name: app", "name: app\n  namspace: a\n  annotations: {weir/domian: d}"),
    );
    assert!(
        warnings[0].ends_with("did you mean `namespace`?")
            && warnings[1].ends_with("did you mean `weir/domain`?"),
        "{warnings:?}"
    );
    assert_eq!(
        rules(PLAIN.replace("São Paulo", "!admin")),
        ["default.app: city=!admin: 10 per minute"]
    );

    let json = "\t[{\"domain\": \"d\", \"descriptors\": [{\"key\": \"k\", \"value\": 1.10}]},\n{\"domian\": \"e\"}]";
    let [Body::Rules(first), Body::Rejected(second)] =
        &documents(json).into_iter().map(|document| document.body).collect::<Vec<_>>()[..]
    else {
        panic!()
    };
    assert!(
        first.tree.nodes()[0].step.to_string() == "k=1.10"
            && second.unmasked().starts_with("a.yaml:2:")
    );
}

#[test]
fn a_limit_that_cannot_be_enforced_as_written_is_a_warning() {
    let two = |first, second| {
        format!(
            "domain: d\ndescriptors:\n- {{key: path, value: {first}, LIMIT}}\n- {{key: path, value: {second}, LIMIT}}"
        )
    };
    let exact: String =
        (0..200).map(|value| format!("- {{key: path, value: v{value}, LIMIT}}\n")).collect();
    for (text, expected) in [
        (two("/api/*", "/api/login*"), Some("the wildcard at a.yaml:3 comes first")),
        (
            two("/api/*", "/api/login*").replacen("- ", &(exact + "- "), 1),
            Some("the wildcard at a.yaml:203 comes first"),
        ),
        (two("/api/login*", "/api/*"), None),
        (two("/api/*", "/api/login"), None),
        (solo("descriptors: [{key: path, value: /api/*, LIMIT}]"), Some("`*` is plain text")),
        (solo("descriptors: [{key: accept, value: '*/*', LIMIT}]"), None),
        (solo("descriptors: [{key: generic_key, value: a.*, LIMIT}]"), None),
        (
            solo("descriptors: [{key: k, rateLimit: {unlimited: true, requestsPerUnit: 5}}]"),
            Some("no effect"),
        ),
        (solo("descriptors: [{key: k, rateLimit: {unlimited: true, requestsPerUnit: 0}}]"), None),
        (solo("descriptors: []"), Some("there are no rules")),
        (solo("rateLimits: [{actions: [{remoteAddress: {}}]}]"), None),
    ] {
        let text = text.replace("LIMIT", "rateLimit: {unit: DAY, requestsPerUnit: 1}");
        resources(&text);
        let warnings = warnings(&text);
        assert_eq!(warnings.len(), expected.iter().count(), "{text}: {warnings:?}");
        assert!(expected.is_none_or(|words| warnings[0].contains(words)), "{warnings:?}");
    }
}
