//! A replica that starts while a document is rejected gets its last good version from Redis.

use std::fs;

use serde_json::json;

use crate::harness::*;
use crate::support::proxy::Proxy;

fn document(domain: &str, amount: i32) -> String {
    format!(
        "---\ndomain: {domain}\ndescriptors: [{{key: user, rate_limit: {{unit: year, requests_per_unit: {amount}}}}}]\n"
    )
}

fn limit(weir: &Weir, domain: &str) -> String {
    let answer = weir.client().ask(domain, &format!("user={}", fastrand::u64(..)));
    answer.rsplit(['/', ' ']).next().unwrap().into()
}

fn files(store: &str) {
    let folder = tempfile::TempDir::new().unwrap();
    let file = folder.path().join("limits.yaml");
    let start = || {
        Weir::start(weir(&format!(
            "serve --store {store} {LONG_TIMEOUTS} --config {}",
            file.display()
        )))
    };
    let limits = |weir: &Weir| ["a", "b", "c"].map(|domain| limit(weir, domain));
    fs::write(&file, document("a", 1) + &document("b", 2) + &document("c", 3)).unwrap();
    let first = start();
    for (text, expected) in [
        (document("a", -1) + &document("b", 5), ["1", "5", "-"]),
        (document("a", -1) + &document("b", -1), ["1", "5", "-"]),
        ("kind: [".into(), ["1", "5", "-"]),
        (document("c", 7) + &document("a", -1), ["1", "-", "7"]),
    ] {
        let loads = first.process.log().matches("loaded the configuration").count();
        fs::write(&file, text).unwrap();
        eventually("it reloads", || {
            first.process.log().matches("loaded the configuration").count() > loads
        });
        assert_eq!(limits(&first), expected);
        eventually("a new replica agrees", || limits(&start()) == expected);
    }
}

#[test]
fn of_files_on_redis() {
    files(&Redis::start().url());
}

#[test]
fn of_files_on_a_cluster() {
    files(&Cluster::start().url());
}

#[test]
fn of_files_behind_a_proxy() {
    files(&Proxy::envoy(false).url());
}

fn await_records(redis: &Redis, count: usize) {
    eventually("they are kept", || redis.query::<Vec<String>>("KEYS *:config:*").len() == count);
}

#[test]
fn of_a_kubernetes_resource_until_it_is_deleted() {
    let (api, redis) = (ApiServer::start(), Redis::start());
    let spec = |amount: i32| json!({"raw": {"descriptors": [{"key": "user", "rateLimit": {"unit": "YEAR", "requestsPerUnit": amount}}]}});
    let flags = format!("--store {} {LONG_TIMEOUTS}", redis.url());
    api.cluster().apply("shop/a", json!({}), spec(5));
    let mut first = api.weir(&flags);
    await_records(&redis, 1);
    first.process.kill();
    api.cluster().apply("shop/a", json!({}), spec(-1));
    let second = api.weir(&flags);
    second.process.logged("the last good version stays in force");
    assert_eq!(limit(&second, "shop.a"), "5");
    api.cluster().delete("shop/a");
    await_records(&redis, 0);
}

#[test]
fn of_an_xds_resource() {
    let (ads, redis) = (Ads::start(), Redis::start());
    let start = || {
        Weir::start(weir(&format!(
            "serve --store {} --xds {} {LONG_TIMEOUTS}",
            redis.url(),
            ads.address()
        )))
    };
    ads.set("1", vec![resource("app", "[{key: user, limit: 5}]")]);
    let _first = start();
    await_records(&redis, 1);
    ads.set("2", vec![resource("app", "[{key: user, limit: 6, unit: 0}]")]);
    let second = start();
    second.process.logged("the last good version stays in force");
    assert_eq!(limit(&second, "app"), "5");
}
