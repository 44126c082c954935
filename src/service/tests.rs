//! Calls through the limiter, the observer and the reply, with the time passed in.

mod leases;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::HeaderMap;
use serde_json::json;

use super::{Caller, Service};
use crate::config::tests::{policy, solo};
use crate::limiter::{Effect, Error, Limiter, Options, Reply, ReplyOptions, Status};
use crate::observe::Observer;
use crate::observe::events::BreachDetector;
use crate::observe::metrics::{self, Metrics};
use crate::policy::{CallerLimit, Entry, Fallback, Request, SET_MARKER, Timestamp};
use crate::store::{MemoryStore, RedisSettings, RedisStore, Store};
use crate::support::process::free_port;

/// This is ten seconds into a minute and an hour.
const NOW: Timestamp = Timestamp(1_798_761_610_000);

fn options() -> Options {
    Options { store_timeout: Duration::from_secs(30), count_denied: true, ..Options::default() }
}

fn memory() -> Arc<MemoryStore> {
    Arc::new(MemoryStore::new(1000))
}

fn service_on(store: Store, config: &str, options: Options) -> Service {
    let settings =
        metrics::Options { enabled: true, near_limit_ratio: 0.8, max_series: 100, statsd: false };
    let metrics = Arc::new(Metrics::new(&settings).unwrap());
    let breaches = BreachDetector::start(Arc::default(), Default::default(), store.clone(), None);
    let policy = Arc::new(ArcSwap::from_pointee(policy(config)));
    Service {
        limiter: Limiter::new(policy, Arc::default(), store, Some(memory()), options),
        observer: Observer::new(metrics, breaches, Arc::default()),
        reply_options: ReplyOptions { dynamic_metadata: true, ..ReplyOptions::default() },
    }
}

fn service(config: &str) -> Service {
    service_on(Store::Memory(memory()), config, options())
}

impl Service {
    async fn decide(&self, request: &Request, now: Timestamp) -> Result<Reply, Error> {
        self.answer(request, Caller { headers: &HeaderMap::new(), deadline: None }, now).await
    }
}

fn envoy(descriptors: &str) -> String {
    format!("domain: default.app\ndescriptors:\n{descriptors}")
}

/// Descriptors are separated by spaces and entries by commas. `set` is the set marker.
fn request(text: &str) -> Request {
    let entry = |text: &str| {
        text.split_once('=')
            .map_or(Entry::new("generic_key", SET_MARKER), |(key, value)| Entry::new(key, value))
    };
    Request::new(
        "default.app",
        text.split(' ').map(|descriptor| descriptor.split(',').map(entry).collect()),
    )
}

/// The verdict, then each status as `remaining/limit`, with `!` if it is over.
fn summary(decision: Result<Reply, Error>) -> String {
    let Ok(decision) = decision else { return "ERROR".into() };
    let status = |status: &Status| match status {
        Status::NoRule => " -".to_owned(),
        Status::Unlimited => " unlimited".to_owned(),
        Status::Counted(usage) => format!(
            " {}/{}{}",
            usage.remaining,
            usage.limit.amount,
            if usage.over { "!" } else { "" }
        ),
    };
    (if decision.verdict.is_denied() { "OVER" } else { "OK" }).to_owned()
        + &decision.statuses.iter().map(status).collect::<String>()
}

async fn expect(service: &Service, calls: &[(&str, &str)]) {
    for (index, (text, expected)) in calls.iter().enumerate() {
        assert_eq!(
            summary(service.decide(&request(text), NOW).await),
            *expected,
            "call {index}: {text}"
        );
    }
}

#[tokio::test]
async fn outweighed_rules_are_not_counted() {
    let service = service(&solo(
        "descriptors:
- {key: ip, rateLimit: {unit: HOUR, requestsPerUnit: 1}}
- {key: all, alwaysApply: true, rateLimit: {unit: HOUR, requestsPerUnit: 9}}
- {key: vip, weight: 1, rateLimit: {unit: HOUR, requestsPerUnit: 5}}
- {key: staff, weight: 2, rateLimit: {unlimited: true}}",
    ));
    expect(
        &service,
        &[
            ("ip=a vip=a all=x other=1", "OK - 4/5 8/9 -"),
            ("ip=a vip=a staff=a", "OK - - unlimited"),
            ("ip=a all=x", "OK 0/1 7/9"),
            ("ip=a all=x", "OVER 0/1! 6/9"),
        ],
    )
    .await;
}

const TWO_PERIODS: &str = "setDescriptors:
- {simpleDescriptors: [{key: user}], rateLimit: {unit: MINUTE, requestsPerUnit: 1}}
- {simpleDescriptors: [{key: user}], alwaysApply: true, rateLimit: {unit: HOUR, requestsPerUnit: 2}}";

#[tokio::test]
async fn a_status_shows_the_longest_wait_else_the_least_remaining() {
    let service = service(&solo(TWO_PERIODS));
    expect(
        &service,
        &[
            ("set,user=a", "OK 0/1"),
            ("set,x=1,user=a", "OVER 0/1!"),
            ("set,user=a,user=b", "OVER 0/2!"),
            ("user=a", "OK -"),
        ],
    )
    .await;
    let decision = service.decide(&request("set,user=a"), Timestamp(NOW.0 + 1)).await.unwrap();
    assert_eq!(decision.tightest().unwrap().reset_seconds(), 3590);
}

#[tokio::test]
async fn costs_checks_and_refunds() {
    let service = service(&envoy("- {key: k, rate_limit: {unit: hour, requests_per_unit: 10}}"));
    for (request_hits, own_hits, negative, expected) in [
        (0, None, false, "OK 9/10"),
        (3, None, false, "OK 6/10"),
        (3, Some(0), false, "OK 6/10"),
        (3, Some(6), false, "OK 0/10"),
        (0, Some(0), false, "OVER 0/10!"),
        (2, None, true, "OK 2/10"),
        (0, Some(u64::MAX), false, "OVER 0/10!"),
        (0, Some(1), true, "OK 0/10"),
        (0, Some(u64::MAX), true, "OK 10/10"),
    ] {
        let mut request = Request { hits_addend: request_hits, ..request("k=v") };
        (request.descriptors[0].hits_addend, request.descriptors[0].is_negative_hits) =
            (own_hits, negative);
        assert_eq!(summary(service.decide(&request, NOW).await), expected);
    }
}

#[tokio::test]
async fn an_override_replaces_a_limit_or_stands_alone_at_weight_zero() {
    let service = service(&solo(&format!(
        "descriptors: [{{key: k, weight: 1, rateLimit: {{unit: HOUR, requestsPerUnit: 1}}}}]\n{TWO_PERIODS}"
    )));
    for (text, unit, expected) in [
        ("k=v", 3, "OK 4/5"),
        ("k=v", 0, "OVER 0/1!"),
        ("other=v", 3, "OK 4/5"),
        ("other=v k=w", 3, "OK - 4/5"),
        ("other=v", 3, "OK 3/5"),
        ("set,user=a", 4, "OK 4/5"),
    ] {
        let mut request = request(text);
        request
            .descriptors
            .iter_mut()
            .for_each(|descriptor| descriptor.limit = CallerLimit::new(5, unit, None));
        assert_eq!(summary(service.decide(&request, NOW).await), expected, "{text}");
        request.domain = "unknown".into();
        assert!(
            service
                .decide(&request, NOW)
                .await
                .unwrap()
                .statuses
                .iter()
                .all(|status| *status == Status::NoRule)
        );
    }
}

#[tokio::test]
async fn shadow_mode_counts_and_never_denies() {
    let config = envoy(
        "- {key: trial, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}
- {key: real, rate_limit: {unit: hour, requests_per_unit: 2, algorithm: sliding_window}}",
    );
    expect(
        &service(&config),
        &[
            ("trial=a real=a", "OK 0/1 1/2"),
            ("trial=a real=a", "OK 0/1 0/2"),
            ("trial=a real=a", "OVER 0/1 0/2!"),
        ],
    )
    .await;
    let global =
        service_on(Store::Memory(memory()), &config, Options { shadow: true, ..options() });
    expect(&global, &[("real=a", "OK 1/2"), ("real=a", "OK 0/2"), ("real=a", "OK 0/2!")]).await;
}

#[tokio::test]
async fn replaces_and_shared_wildcards() {
    let service = service(&envoy(
        "- {key: base, rate_limit: {name: base, unit: hour, requests_per_unit: 1}}
- {key: special, rate_limit: {replaces: [{name: base}], unit: hour, requests_per_unit: 5}}
- {key: shared, value: 'a*z', share_threshold: true, rate_limit: {unit: hour, requests_per_unit: 2}}
- {key: apart, value: 'a*z', rate_limit: {unit: hour, requests_per_unit: 2}}",
    ));
    expect(
        &service,
        &[
            ("base=a special=a", "OK - 4/5"),
            ("base=a", "OK 0/1"),
            ("shared=abz apart=abz", "OK 1/2 1/2"),
            ("shared=acz apart=acz shared=a", "OK 0/2 1/2 -"),
        ],
    )
    .await;
}

#[tokio::test]
async fn quota_mode_denies_when_all_are_spent_and_names_those_that_are_not() {
    let config = envoy(
        "- {key: a, quota_mode: true, metadata: {to: {a: 1}, first: a}, rate_limit: {unit: hour, requests_per_unit: 1}}
- {key: b, quota_mode: true, metadata: {to: {b: true}, first: b}, rate_limit: {unit: hour, requests_per_unit: 2}}",
    );
    let service = service_on(Store::Memory(memory()), &config, options());
    for (expected, metadata) in [
        ("OK 0/1 1/2", Some(json!({"to": {"a": 1, "b": true}, "first": "a"}))),
        ("OK 0/1! 0/2", Some(json!({"to": {"b": true}, "first": "b"}))),
        ("OVER 0/1! 0/2!", None),
    ] {
        let decision = service.decide(&request("a=x b=x"), NOW).await;
        let fields = decision.as_ref().unwrap().metadata.clone().unwrap();
        assert_eq!((&*summary(decision), fields.get("metadata")), (expected, metadata.as_ref()));
        assert_eq!(fields["descriptors"], json!([{"entries": ["a=x"]}, {"entries": ["b=x"]}]));
    }
}

/// Each backend has a `small` and a `large` quota, a `trial` in shadow mode, and a plain `rate`.
const BACKENDS: &str = "- key: backend_name
  descriptors:
  - {key: small, quota_mode: true, rate_limit: {name: small, unit: hour, requests_per_unit: 1}}
  - {key: large, quota_mode: true, rate_limit: {name: large, unit: hour, requests_per_unit: 9}}
  - {key: trial, quota_mode: true, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}
  - {key: rate, rate_limit: {name: rate, unit: hour, requests_per_unit: 1}}";

/// `a:small` stands for the descriptor `backend_name=a,small=x`.
fn to_backends(text: &str) -> Request {
    let descriptor = |text: &str| format!("backend_name={}=x", text.replace(':', ","));
    request(&text.split(' ').map(descriptor).collect::<Vec<_>>().join(" "))
}

#[tokio::test]
async fn only_another_group_with_room_spares_a_spent_quota() {
    for (call, quota_mode, denied_by, passed) in [
        ("a:small a:large", false, json!(["small"]), ""),
        ("a:small b:large a:large", false, json!(null), "b"),
        ("a:small a:trial", false, json!(["small"]), ""),
        ("a:small b:trial", false, json!(null), "b"),
        ("a:small b:unknown", false, json!(["small"]), ""),
        ("a:small b:unknown", true, json!(null), "b"),
        ("a:small a:unknown", true, json!(["small"]), ""),
        ("a:small b:large b:rate", false, json!(["rate"]), "b"),
        ("a:large b:large b:rate", true, json!(null), "a"),
        (":small :large", false, json!(null), ""),
    ] {
        let options = Options { quota_mode, ..options() };
        let service = service_on(Store::Memory(memory()), &envoy(BACKENDS), options);
        assert!(
            !service.decide(&to_backends(call), NOW).await.unwrap().verdict.is_denied(),
            "{call}"
        );
        let decision = service.decide(&to_backends(call), NOW).await.unwrap();
        let fields = json!(decision.metadata);
        assert_eq!(
            (decision.verdict.is_denied(), &fields["denied_by"]),
            (!denied_by.is_null(), &denied_by),
            "{call}"
        );
        let passed = (!passed.is_empty())
            .then(|| [json!({"backend_name": passed, "model_name_override": ""})]);
        assert_eq!(fields["passedBackends"], json!(passed), "{call}");
    }
}

#[tokio::test]
async fn a_decision_blames_no_quota_that_another_group_spared() {
    let limiter = service(&envoy(BACKENDS)).limiter;
    for (call, is_denied, blamed) in [
        ("a:small a:large b:rate", false, vec![]),
        ("a:small a:large", true, vec!["small"]),
        ("a:small b:large", false, vec![]),
        ("a:small b:large b:rate", true, vec!["rate"]),
    ] {
        let request = to_backends(call);
        let snapshot = limiter.snapshot(&request);
        let decision = limiter.decide(&snapshot, NOW, None).await;
        let denying = decision.counts.iter().filter(|count| count.effect == Effect::Denies);
        let names: Vec<_> = denying.map(|count| count.found.rule.name.as_deref()).collect();
        let denied = decision.is_denied();
        assert_eq!((denied, json!(names)), (is_denied, json!(blamed)), "{call}");
    }
}

#[tokio::test]
async fn without_the_store_quota_groups_are_counted_locally() {
    let options = Options { on_store_error: Fallback::Local, ..options() };
    let service = service_on(unreachable_store().await, &envoy(BACKENDS), options);
    for (call, expected) in [
        ("a:small a:large", "OK 0/1 8/9"),
        ("a:small a:large", "OVER 0/1! 7/9"),
        ("a:small b:large", "OK 0/1! 8/9"),
    ] {
        assert_eq!(summary(service.decide(&to_backends(call), NOW).await), expected, "{call}");
    }
}

#[tokio::test]
async fn a_budget_is_reported_after_a_thousand_checks_over_thirty_seconds_with_no_cost() {
    let service = service(&envoy(
        "- {key: team, rate_limit: {unit: day, requests_per_unit: 500}}
- {key: other, rate_limit: {unit: day, requests_per_unit: 500}}
- {key: closed, rate_limit: {unit: day, requests_per_unit: 0}}",
    ));
    for (text, cost, calls, second, reported) in [
        // Many checks in a short time are not enough, and a cost on another rule changes nothing.
        ("team=a", Some(0), 2000, 0, 0),
        ("other=a", Some(7), 1, 1, 0),
        ("team=a", Some(0), 1, 29, 0),
        ("team=a", Some(0), 2, 30, 2),
        // A cost on any of the rule's counters starts the count again, and few checks are not enough.
        ("team=b", Some(1), 1, 31, 2),
        ("team=a", Some(0), 1, 32, 2),
        ("team=a", Some(0), 998, 100, 2),
        ("team=a", Some(0), 1, 100, 3),
        // A check that finds something used does the same, as it does after another replica's charge.
        ("team=c", None, 1, 101, 3),
        ("team=c", Some(0), 1, 101, 3),
        ("team=a", Some(0), 1, 102, 3),
        // A budget that denies needs no costs.
        ("closed=a", Some(0), 1000, 200, 3),
        ("closed=a", Some(0), 1, 300, 3),
    ] {
        let mut request = request(text);
        request.descriptors[0].hits_addend = cost;
        for _ in 0..calls {
            service.decide(&request, Timestamp(NOW.0 + second * 1000)).await.unwrap();
        }
        assert_eq!(
            service.observer.metrics.uncharged_checks.get(),
            reported,
            "{text} at {second} s"
        );
    }
}

#[tokio::test]
async fn a_policy_with_no_identity_has_one_counter_for_all() {
    let service = service(
        r#"{"policy": {"type": "policy-api-based-throttling", "name": "app", "messageCountForInterval": 2, "throttlingInterval": "ONE_HOUR"}}"#,
    );
    expect(&service, &[("a=1", "OK 1/2"), ("b=2", "OK 0/2"), ("c=3", "OVER 0/2!")]).await;
}

async fn unreachable_store() -> Store {
    let url = format!("redis://127.0.0.1:{}", free_port());
    let settings =
        RedisSettings::new(url.parse().unwrap(), "weir:".into(), Duration::from_secs(30));
    Store::Redis(Arc::new(RedisStore::open(settings).await.unwrap()))
}

#[tokio::test]
async fn without_the_store_each_setting_gives_its_answer() {
    let store = unreachable_store().await;
    let config = envoy(
        "- {key: k, rate_limit: {unit: hour, requests_per_unit: 1}}
- {key: trial, shadow_mode: true, rate_limit: {unit: hour, requests_per_unit: 1}}",
    );
    for (on_store_error, first, second, shadow) in [
        (Fallback::Error, "ERROR", "ERROR", "OK -"),
        (Fallback::Allow, "OK -", "OK -", "OK -"),
        (Fallback::Deny, "OVER 0/1!", "OVER 0/1!", "OK -"),
        (Fallback::Local, "OK 0/1", "OVER 0/1!", "OK 0/1"),
    ] {
        let service = service_on(store.clone(), &config, Options { on_store_error, ..options() });
        expect(
            &service,
            &[("k=v", first), ("k=v", second), ("trial=v", shadow), ("other=v", "OK -")],
        )
        .await;
        let unread = summary(
            service
                .decide(
                    &Request { domain: "limits".into(), ..request("limit_id=a,client_id=c") },
                    NOW,
                )
                .await,
        );
        assert_eq!(unread.split(' ').next(), first.split(' ').next());
    }
}
