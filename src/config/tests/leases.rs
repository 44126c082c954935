//! Tests of `inFlight`, `reserve`, `leaseTimeout`, `banFor` and large amounts.

use super::{policy, rejection, rules, solo, warnings};
use crate::policy::Limit;

fn envoy(limit: &str) -> String {
    format!("domain: d\ndescriptors: [{{key: k, rate_limit: {{{limit}}}}}]")
}

pub fn throttling(limit: &str, details: &str) -> String {
    format!(
        "policy: {{type: policy-api-based-throttling, name: p, {limit}, detailList: [{details}], \
         targetVariableForIdentity: {{type: HEADER, name: k, headerName: h}}}}"
    )
}

fn limits(text: &str) -> Vec<Limit> {
    policy(text).resources()[0].rules().filter_map(|rule| rule.limit).collect()
}

#[test]
fn every_format_reads_them_in_either_spelling() {
    let expected = Limit { lease_timeout_ms: 90_000, ban_seconds: 3600, ..Limit::in_flight(5) };
    for limit in [
        "inFlight: 5, leaseTimeout: 1m 30s, banFor: 1h",
        "in_flight: '5', lease_timeout: 90s, ban_for: 60m",
    ] {
        for text in [
            envoy(limit),
            format!("domain: d\ndescriptors: [{{key: k, limits: [{{{limit}}}]}}]"),
            solo(&format!("descriptors: [{{key: k, rateLimit: {{{limit}}}}}]")),
            solo(&format!("setDescriptors: [{{rateLimit: {{{limit}}}}}]")),
            solo(&format!("setDescriptors: [{{limits: [{{{limit}}}]}}]")),
            throttling(limit, ""),
        ] {
            assert_eq!(limits(&text), [expected], "{text}");
            assert_eq!(warnings(&text), [""; 0]);
        }
    }
}

#[test]
fn a_cap_stands_beside_a_rate_per_second() {
    let (cap, rate) = ("{inFlight: 5}", "{requestsPerUnit: 5, unit: SECOND, reserve: 2}");
    let listed = solo(&format!("descriptors: [{{key: k, limits: [{cap}, {rate}]}}]"));
    assert_eq!(
        rules(&listed),
        ["default.app: k: 5 in flight", "default.app: k: 5 per second, reserving 2"]
    );
    let policy = policy(&listed);
    let labels: Vec<_> = policy.resources()[0].rules().map(|rule| rule.label.as_deref()).collect();
    assert_eq!(labels, [Some("5_in_flight"), Some("5_per_second")]);

    let set = |limit| {
        format!("{{simpleDescriptors: [{{key: k}}], alwaysApply: true, rateLimit: {limit}}}")
    };
    assert_eq!(limits(&solo(&format!("setDescriptors: [{}, {}]", set(cap), set(rate)))).len(), 2);
    let twice = solo(&format!("setDescriptors: [{}, {}]", set(cap), set("{inFlight: 6}")));
    assert!(rejection(&twice).contains("duplicate"));
}

#[test]
fn a_detail_takes_what_it_omits_from_its_policy() {
    let details = "{targetValue: a, inFlight: 9}, {targetValue: b, banFor: 1h}, \
                   {targetValue: c, messageCountForInterval: 5000000000, quotaInterval: ONE_DAY}";
    assert_eq!(
        rules(throttling("inFlight: 2, banFor: 1m", details)),
        [
            "default.p: k=a: 9 in flight, then a ban of 1m",
            "default.p: k=b: 2 in flight, then a ban of 1h",
            "default.p: k=c: 5000000000 per day, then a ban of 1m",
            "default.p: k: 2 in flight, then a ban of 1m",
        ]
    );
    assert_eq!(
        rules(throttling(
            "messageCountForInterval: 7, quotaInterval: ONE_HOUR, reserve: 3",
            details
        )),
        [
            "default.p: k=a: 9 in flight",
            "default.p: k=b: 7 per hour, reserving 3, then a ban of 1h",
            "default.p: k=c: 5000000000 per day, reserving 3",
            "default.p: k: 7 per hour, reserving 3",
        ]
    );
    for (limit, detail, cause) in [
        ("inFlight: 2, quotaInterval: ONE_DAY", "", "quotaInterval: it belongs to a rate"),
        (
            "inFlight: 2",
            "{targetValue: a, messageCountForInterval: 1}",
            "`throttlingInterval` is missing",
        ),
    ] {
        let message = rejection(throttling(limit, detail));
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn each_mistake_is_rejected_with_its_cause() {
    for (limit, cause) in [
        ("inFlight: 5, unit: second", "unit: it belongs to a rate, and this limit has `inFlight`"),
        ("inFlight: 5, reserve: 1", "reserve: it belongs to a rate"),
        ("inFlight: 5, algorithm: token_bucket", "algorithm: it belongs to a rate"),
        ("inFlight: 100001", "too large; the most is 100000"),
        ("inFlight: -1", "-1 is negative"),
        ("inFlight: true", "expected a whole number"),
        ("unlimited: true, inFlight: 5", "cannot have leases or a ban"),
        ("unlimited: true, banFor: 1h", "cannot have leases or a ban"),
        ("unit: day, algorithm: in_flight", "not a valid algorithm"),
        ("unit: day, reserve: 5, overdraft: false", "so it needs `overdraft`"),
        ("unit: day, reserve: 4294967296", "too large; the most is 4294967295"),
        ("inFlight: 1, leaseTimeout: 30", "expected a duration with a unit"),
        ("inFlight: 1, leaseTimeout: [1s]", "expected a duration with a unit"),
        ("inFlight: 1, leaseTimeout: 0s", "must be at least 1ms"),
        ("inFlight: 1, leaseTimeout: 8d", "at most 7 days"),
        ("unit: day, banFor: -1h", "expected a duration with a unit"),
        ("unit: day, banFor: 10M", "may mean minutes or months"),
        ("unit: day, banFor: 11years", "at most 3650 days"),
        ("unit: day, banFor: 18446744073709551615s 1000ms", "banFor: "),
        ("inflight: 1", "did you mean `inFlight` or `in_flight`?"),
        ("unit: day, reserved: 1", "did you mean `reserve`?"),
        ("inFlight: 1, leaseTimout: 1s", "did you mean `leaseTimeout`?"),
        ("unit: day, ban_fro: 1s", "did you mean `ban_for`?"),
        (
            "unit: day, requests_per_unit: 4294967296, algorithm: sliding_window",
            "the most is 4294967295; only a fixed window counts up to 1000000000000000",
        ),
        (
            "unit: day, requests_per_unit: 1e15, algorithm: token_bucket",
            "only a fixed window counts up to",
        ),
    ] {
        let message = rejection(envoy(limit));
        assert!(message.contains(cause), "{limit}: {message}");
    }
}

#[test]
fn the_largest_values_are_kept_and_parts_of_a_second_round_up() {
    let [limit] = limits(&envoy(
        "unit: day, requests_per_unit: 1e15, reserve: 4294967295, leaseTimeout: 7d, banFor: 3650d",
    ))[..] else {
        panic!()
    };
    assert_eq!(
        (limit.amount, limit.reserve, limit.lease_timeout_ms, limit.ban_seconds),
        (1_000_000_000_000_000, u32::MAX, 604_800_000, 315_360_000)
    );
    assert_eq!(limits(&envoy("inFlight: 1, banFor: 1500ms"))[0].ban_seconds, 2);
}

#[test]
fn a_timeout_without_leases_gets_a_warning() {
    let warnings = warnings(envoy("unit: day, requests_per_unit: 1, leaseTimeout: 1m"));
    assert!(warnings[0].ends_with("it has no effect without `inFlight` or `reserve`"));
}

#[test]
fn a_second_ban_on_one_counter_gets_a_warning() {
    let with = |second: &str| {
        let first = "unit: minute, requests_per_unit: 1, banFor: 1m";
        warnings(format!(
            "domain: d\ndescriptors: [{{key: k, limits: [{{{first}}}, {{{second}}}]}}]"
        ))
    };
    let shared = with("unit: minute, requests_per_unit: 9, banFor: 1h");
    assert!(shared[0].contains("share a counter and its ban"), "{shared:?}");
    assert_eq!(with("unit: hour, requests_per_unit: 9, banFor: 1h"), [""; 0]);
    assert_eq!(with("unit: minute, requests_per_unit: 9, banFor: 1h, shadowMode: true"), [""; 0]);
}
