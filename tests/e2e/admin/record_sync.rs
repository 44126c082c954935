//! How a replica gets the admin records and keeps them, and what that costs Redis.

use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::*;

const RECORDS: &str = "weir:v1:{admin}:records";

fn serve(url: &str) -> Weir {
    let flags = format!("--store {url} --admin-open --user-entry user {LONG_TIMEOUTS}");
    Weir::serve(&yearly(2), &flags)
}

/// Each read of the records runs in a script, which Redis counts as a command too.
fn polling_commands(redis: &Redis) -> u64 {
    let reads: u64 = ["xrange", "xrevrange", "hscan"].map(|name| redis.calls(name)).iter().sum();
    let others: u64 = ["hget", "hset", "hdel"].map(|name| redis.calls(name)).iter().sum();
    2 * reads + others
}

#[test]
fn an_idle_replica_polls_with_at_most_four_commands_a_second() {
    let (empty, used) = (Redis::start(), Redis::start());
    let replicas = [serve(&empty.url()), serve(&used.url())];
    expect_records_to_spread(&replicas[1], &replicas[1], "vip");
    // The work of a start is over by the third poll.
    eventually("they poll", || empty.calls("xrange") >= 3 && used.calls("xrange") >= 5);

    let start = Instant::now();
    let before = [&empty, &used].map(polling_commands);
    sleep(Duration::from_secs(7));
    for (redis, before) in [&empty, &used].into_iter().zip(before) {
        let rate = (polling_commands(redis) - before) as f64 / start.elapsed().as_secs_f64();
        assert!(rate > 0.0 && rate <= 4.0, "{rate} commands a second");
    }
    // The first change ever reaches a replica that has only seen an empty feed.
    expect_records_to_spread(&serve(&empty.url()), &replicas[0], "vip");
}

#[test]
fn a_replica_is_not_ready_until_it_has_100_000_quotas() {
    let redis = Redis::start();
    let mut fill = redis::cmd("HSET");
    fill.arg(RECORDS);
    for key in 1..=100_000 {
        fill.arg((format!("quota/{key}"), r#"{"tier":"free","limit":100}"#));
    }
    fill.exec(&mut redis::Client::open(redis.url()).unwrap().get_connection().unwrap()).unwrap();
    // A missing right holds the records back for as long as the test needs, while Redis answers.
    redis.run("ACL SETUSER default -hscan");
    let weir = serve(&redis.url());
    expect_counting(&weir);
    weir.process.logged("cannot read the admin records");
    let health = weir.http.get("/healthcheck");
    assert!(health.status == 503 && health.body.contains("admin records"), "{health:?}");
    assert_eq!(weir.metric("weir_admin_records_loaded"), 0);

    redis.run("ACL SETUSER default +hscan");
    eventually("it is ready", || weir.http.get("/healthcheck").status == 200);
    for key in [1, 50_000, 100_000] {
        assert_eq!(weir.ask(&format!("api_key={key}")), "OK 99/100");
    }
    assert_eq!(weir.metric("weir_admin_records_loaded"), 1);
    assert!(redis.calls("hscan") <= 25, "{} round trips", redis.calls("hscan"));
}

#[test]
fn without_its_store_a_replica_is_ready_and_says_what_it_lacks() {
    let mut redis = Redis::start();
    redis.process.kill();
    let weir = serve(&redis.url());
    assert!(weir.process.logged("starting without the admin records").contains("WARN"));
    eventually("it is ready", || weir.http.get("/healthcheck").status == 200);
    assert!(weir.http.get("/healthcheck").header("weir-warning").contains("admin records"));

    redis.restart();
    weir.process.logged("up to date again");
    assert_eq!(weir.http.get("/healthcheck").header("weir-warning"), "");
}

#[test]
fn every_kind_of_change_that_is_wound_back_is_logged() {
    let redis = Redis::start();
    let weir = serve(&redis.url());
    let change = |method, path: &str, body| {
        let reply = weir.http.send(method, path, body);
        assert!(reply.status < 300, "{reply:?}");
    };
    let set_override = |id: &str, amount: u32| {
        let body =
            json!({"entries": {"user": id}, "amount": amount, "ttl": "1h", "reason": "test"});
        change("PUT", &format!("/admin/overrides/{id}"), body);
    };
    set_override("kept", 5);
    set_override("changed", 5);
    set_override("deleted", 5);
    // This copy is what a Redis replica that stops here would have.
    redis.run(&format!("COPY {RECORDS} old-records"));
    redis.run("COPY weir:v1:{admin}:feed old-feed");

    set_override("changed", 0);
    set_override("new", 0);
    change("DELETE", "/admin/overrides/deleted", json!({}));
    change("POST", ALLOWLIST, json!({"type": "user_id", "identifier": "vip", "reason": "test"}));
    change("PUT", "/limits/signup", json!({"period": 1, "limit": 1}));
    change("PUT", "/admin/rate-limit/quota/hunter2/tier", json!({"tier": "free"}));
    let wind_back =
        "redis.call('RENAME','old-records',KEYS[1])redis.call('RENAME','old-feed',KEYS[2])";
    redis.run(&format!("EVAL {wind_back} 2 {RECORDS} weir:v1:{{admin}}:feed"));

    let line = weir.process.logged("no longer apply");
    let counts = r#""limits":1,"quotas":1,"overrides":1,"allowlist":1,"undone":2"#;
    let names =
        ["user_id/vip", "limit/signup", "override/changed", "override/deleted", "override/new"];
    assert!(line.contains(counts) && names.iter().all(|name| line.contains(name)), "{line}");
    assert!(!line.contains("kept") && !line.contains("hunter2"), "{line}");
}
