//! One Redis, failing in each way that it can, under load.

use crate::harness::*;
use crate::support::proxy::Proxy;

type Step = fn(&mut Redis);

/// How to cause it, what the log says, and how to end it.
const FAULTS: [(Step, &str, Step); 4] = [
    (
        |redis| redis.process.signal(Signal::SIGSTOP),
        "does not answer",
        |redis| redis.process.signal(Signal::SIGCONT),
    ),
    (|redis| redis.process.kill(), "refused", Redis::restart),
    (
        |redis| redis.run("CONFIG SET maxmemory 1"),
        "OOM",
        |redis| redis.run("CONFIG SET maxmemory 0"),
    ),
    (
        |redis| redis.run(&format!("REPLICAOF 127.0.0.1 {}", free_port())),
        "READONLY",
        |redis| redis.run("REPLICAOF NO ONE"),
    ),
];

fn each_fault_gets(mode: &str, check: fn(&Weir, &Load)) {
    let mut redis = Redis::start();
    let weir = Weir::serve(&yearly(2), &format!("--store {} --on-store-error {mode}", redis.url()));
    let load = Load::background(&weir);
    for (cause, message, cure) in FAULTS {
        let seen = weir.process.log().len();
        let logged = |texts: &[&str]| {
            weir.process.log()[seen..]
                .lines()
                .any(|line| texts.iter().all(|text| line.contains(text)))
        };
        cause(&mut redis);
        eventually(message, || logged(&["the store is failing", message]));
        load.next(50);
        check(&weir, &load);
        assert_eq!(weir.http.get("/healthcheck").status, 200);

        cure(&mut redis);
        let (before, client) = (redis.keys().len(), weir.client());
        eventually("Redis counts again", || {
            client.ask("app", &format!("user={}", fastrand::u64(..))).starts_with("OK")
                && redis.keys().len() > before
        });
        expect_counting(&weir);
    }
    assert!(mode == "error" || load.stop().errors == 0);
}

#[test]
fn on_store_error_error() {
    each_fault_gets("error", |weir, load| {
        let tally = load.next(200);
        assert_eq!((tally.ok, tally.over), (0, 0));
        assert!(weir.ask("user=a").starts_with("Unavailable: the store is unavailable"));
    });
}

#[test]
fn on_store_error_allow() {
    each_fault_gets("allow", |weir, load| {
        assert_eq!(load.next(200).over, 0);
        (0..3).for_each(|_| assert_eq!(weir.ask("user=a"), "OK -"));
    });
}

#[test]
fn on_store_error_deny() {
    each_fault_gets("deny", |_, load| assert_eq!(load.next(200).ok, 0));
}

#[test]
fn a_client_that_is_denied_for_an_outage_is_told_so() {
    for style in ["off", "ratelimit", "x-ratelimit"] {
        let mut redis = Redis::start();
        let flags = format!(
            "--store {} --on-store-error deny --admin-open --response-headers {style} {LONG_TIMEOUTS}",
            redis.url()
        );
        let weir = Weir::start(weir(&format!("serve --config examples/per-client.yaml {flags}")));
        weir.http.send("PUT", "/limits/a", r#"{"period": 1, "limit": 1}"#);
        let envoy = Envoy::example(&weir, |_| ());
        redis.process.kill();

        let reply = envoy.http.with("x-plan: free").with("x-client: ann").get("/");
        assert_eq!((reply.status, reply.header("retry-after")), (429, "1"));
        let check = weir.http.send("POST", "/check", r#"{"limit_id": "a", "client_id": "c"}"#);
        assert_eq!(
            [&reply.json()["error"], &check.json()["error"]],
            ["rate_limiter_unavailable"; 2]
        );
    }
}

#[test]
fn envoy_hears_the_fallback_although_it_waits_less_than_the_store_timeout() {
    let redis = Redis::start();
    let flags = format!("--store {} --on-store-error deny {LONG_TIMEOUTS}", redis.url());
    let weir = Weir::start(weir(&format!("serve --config examples/per-client.yaml {flags}")));
    let envoy = Envoy::example(&weir, |bootstrap| {
        Envoy::manager(bootstrap)["http_filters"][0]["typed_config"]["timeout"] = "0.4s".into();
    });
    redis.process.signal(Signal::SIGSTOP);
    let client = envoy.http.with("x-plan: free").with("x-client: ann");
    eventually("it is not Envoy that gives up", || client.get("/").status == 429);
    // So Envoy sends its timeout as `grpc-timeout`.
    weir.process.logged("did not answer within 350ms");
}

#[test]
fn on_store_error_local() {
    each_fault_gets("local", |weir, load| {
        assert_eq!(load.next(200).over, 0);
        expect_counting(weir);
    });
}

#[test]
fn flushed_scripts_fail_no_call_and_count_none_twice() {
    let redis = Redis::start();
    let weir =
        Weir::serve(&yearly(10_000_000), &format!("--store {} {LONG_TIMEOUTS}", redis.url()));
    let load = Load::of(&[&weir], 32, 2_000_000, |_| request("app", "user=ann"));
    for _ in 0..5 {
        redis.run("SCRIPT FLUSH");
        load.next(200);
    }
    let tally = load.stop();
    assert_eq!(
        (tally.errors, weir.ask("user=ann")),
        (0, format!("OK {}/10000000", 9_999_999 - tally.ok))
    );
}

#[test]
fn an_increment_of_unknown_outcome_is_not_sent_again() {
    let redis = Redis::start();
    let weir = Weir::serve(&yearly(2), &format!("--store {} --store-timeout 200ms", redis.url()));
    expect_counting(&weir);
    redis.process.signal(Signal::SIGSTOP);
    assert!(weir.ask("user=ann").starts_with("Unavailable"));
    weir.process.logged("reconnecting to the store");
    redis.process.signal(Signal::SIGCONT);
    expect_counting(&weir);
    // Once if it had been sent when Redis froze, and not at all if it waited behind a heartbeat.
    assert!(["OK 0/2", "OK 1/2"].contains(&&*weir.ask("user=ann")));
}

#[test]
fn the_server_starts_without_redis_and_joins_it() {
    let mut redis = Redis::start();
    redis.process.kill();
    let weir = Weir::serve(&yearly(2), &format!("--store {} --key-prefix mine/", redis.url()));
    assert!(weir.ask("user=a").contains("refused"));
    redis.restart();
    expect_counting(&weir);
    assert!(redis.keys().iter().all(|key| key.starts_with("mine/v1:")));
}

#[test]
fn with_redis_frozen_a_fail_policy_denies_beside_a_continue_policy_that_allows() {
    let policy = |name| {
        format!(
            r#"{{"policy": {{"type": "policy-api-based-throttling", "name": "{name}", "cacheErrorHandlingType": "{name}",
                "cacheConnectionTimeoutInSeconds": 1, "messageCountForInterval": 9, "throttlingInterval": "ONE_DAY"}}}}"#
        )
    };
    let redis = Redis::start();
    let weir = Weir::serve(
        &[policy("FAIL"), policy("CONTINUE"), yearly(2)].join("\n---\n"),
        &format!("--store {}", redis.url()),
    );
    let client = weir.client();
    assert_eq!(client.ask("default.FAIL", "k=v"), "OK 8/9");
    redis.process.signal(Signal::SIGSTOP);
    assert_eq!(client.ask("default.FAIL", "k=v"), "OVER 0/9");
    assert_eq!(client.ask("default.CONTINUE", "k=v"), "OK -");
    assert_eq!(
        client.ask("crd", "generic_key=default.CONTINUE generic_key=default.FAIL"),
        "OVER - 0/9"
    );
    assert!(weir.ask("user=a").starts_with("Unavailable"));
}

#[test]
fn a_policy_waits_out_a_pause_that_is_shorter_than_its_own_timeout() {
    let config = r#"{"policy": {"type": "policy-api-based-throttling", "name": "p", "cacheConnectionTimeoutInSeconds": 9,
        "messageCountForInterval": 9, "throttlingInterval": "ONE_DAY"}}"#;
    let beside = yearly(2).replace("app", "default.p");
    let redis = Redis::start();
    let weir =
        Weir::serve(&format!("{config}\n---\n{beside}"), &format!("--store {}", redis.url()));
    // A slow start may have logged a failure already.
    eventually("it counts", || weir.client().ask("default.p", "user=b").starts_with("OK"));
    let seen = weir.process.log().len();
    let logged = |text| eventually(text, || weir.process.log()[seen..].contains(text));
    redis.process.signal(Signal::SIGSTOP);
    logged("the store is failing");
    let load = Load::of(&[&weir], 1, 1, |_| request("default.p", "k=v user=a"));
    logged("reconnecting to the store");
    redis.process.signal(Signal::SIGCONT);
    assert_eq!(load.finish().ok, 1);
}

#[test]
fn a_redis_that_evicts_is_named_in_the_log() {
    let (redis, cluster, proxy) = (Redis::start(), Cluster::start(), Proxy::twemproxy(false));
    let valkey = Redis::with("valkey-server", "");
    let stores = [
        (redis.url(), &redis),
        (valkey.url(), &valkey),
        (cluster.url(), &cluster.nodes[1]),
        (proxy.url(), &proxy.shards[1]),
    ];
    let replicas = stores.map(|(url, node)| {
        let weir = Weir::serve(&yearly(2), &format!("--store {url} {LONG_TIMEOUTS}"));
        (0..30).for_each(|_| expect_counting(&weir));
        assert!(!weir.process.log().contains("evict"), "{}", weir.process.log());
        node.run("CONFIG SET maxmemory-policy volatile-lru maxmemory 1");
        eventually("it has evicted", || node.keys().is_empty());
        node.run("CONFIG SET maxmemory 0");
        weir
    });
    for weir in &replicas {
        assert!(weir.process.logged("Redis has evicted").contains("WARN"));
    }
}

#[test]
fn a_full_memory_store_is_named_in_the_log() {
    let weir = Weir::serve(&yearly(2), "--max-counters 10");
    (0..11).for_each(|user| assert_eq!(weir.ask(&format!("user={user}")), "OK 1/2"));
    assert!(weir.process.logged("1 counters have been evicted").contains("--max-counters"));
}

#[test]
fn lost_counters_and_records_are_named_in_the_log() {
    let flush: Step = |redis| redis.run("FLUSHALL");
    for lose in [flush, Redis::restart] {
        let mut redis = Redis::start();
        let flags = format!("--store {} --admin-open {LONG_TIMEOUTS}", redis.url());
        let weir = Weir::serve(&yearly(2), &flags);
        for id in ["a", "b", "c"] {
            weir.http.send("PUT", &format!("/limits/{id}"), r#"{"period": 1, "limit": 1}"#);
        }
        assert_eq!(weir.http.send("DELETE", "/limits/c", "").status, 204);
        expect_counting(&weir);
        assert!(!weir.process.log().contains("lost"), "{}", weir.process.log());

        lose(&mut redis);
        assert!(weir.process.logged("the store has lost keys").contains("WARN"));
        assert!(weir.process.logged("no longer apply").contains(r#""limits":2"#));
    }
}
