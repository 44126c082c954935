//! A flood of new identities fills Redis, which then refuses writes or evicts.

use serde_json::json;

use crate::harness::*;
use crate::support::proxy::Proxy;

fn serve(url: &str) -> Weir {
    Weir::serve(
        &yearly(2),
        &format!("--store {url} --admin-open --user-entry user {LONG_TIMEOUTS}"),
    )
}

/// Makes counters of the rule `load`, a hundred in each call.
fn flood(weir: &Weir, calls: usize) {
    let client = weir.client();
    for _ in 0..calls {
        let descriptors: Vec<_> = (0..100).map(|_| format!("load={}", fastrand::u64(..))).collect();
        client.ask("app", &descriptors.join(" "));
    }
}

fn used_memory(redis: &Redis) -> u64 {
    let info: String = redis.query("INFO memory");
    info.lines().find_map(|line| line.strip_prefix("used_memory:")?.parse().ok()).unwrap()
}

/// Spends a user's limit and some of a quota, floods, and leaves the nodes with no room.
fn fill(weir: &Weir, nodes: &[Redis]) {
    weir.http.send("PUT", "/admin/rate-limit/quota/k/tier", json!({"tier": "free"}));
    assert_eq!(weir.ask("api_key=k"), "OK 99/100");
    for user in ["ann", "ann", "bob"] {
        assert!(weir.ask(&format!("user={user}")).starts_with("OK"));
    }
    flood(weir, 5);
    nodes.iter().for_each(|node| node.run("CONFIG SET maxmemory 500000"));
    assert!(weir.ask("user=new").starts_with("Unavailable"));
}

fn expect_usage_and_resets(weir: &Weir) {
    let usage = || weir.http.get("/admin/usage?entry=user=ann").json()["counters"].clone();
    assert_eq!(usage()[0]["used"], 2);
    let reset = weir.http.send("POST", "/admin/usage/reset", json!({"entries": {"user": "ann"}}));
    assert_eq!(reset.json()["cleared"], 1, "{reset:?}");
    assert_eq!(usage(), json!([]));

    let quota = || weir.http.get("/admin/rate-limit/quota/k").json()["usage"].clone();
    assert_eq!(quota(), 1);
    assert_eq!(weir.http.send("POST", "/admin/rate-limit/quota/k/reset", "").status, 200);
    assert_eq!(quota(), 0);

    let block = json!({"entries": {"user": "eve"}, "amount": 0, "ttl": "1h", "reason": "flood"});
    assert_eq!(weir.http.send("PUT", "/admin/overrides/eve", block).status, 200);
    assert_eq!(weir.http.send("DELETE", "/admin/overrides/eve", "").status, 204);
    let line = weir.process.logged("Redis is full, so");
    assert!(line.contains("WARN") && line.contains("the rule `load` in app"), "{line}");
}

fn expect_searches(weir: &Weir) {
    assert_eq!(weir.http.get("/admin/top?count=1").json()["counters"][0]["entries"]["user"], "bob");
    let bob = json!({"type": "user_id", "identifier": "bob"});
    assert_eq!(weir.http.send("POST", "/admin/rate-limit/reset", bob).status, 204);
    assert_eq!(weir.http.get("/admin/usage?entry=user=bob").json()["counters"], json!([]));
}

fn expect_metrics(weir: &Weir, node: &str) {
    let max = format!(r#"weir_store_memory_max_bytes{{node="{node}"}} 500000"#);
    eventually("it is measured", || weir.http.get("/metrics").body.contains(&max));
    assert!(weir.metric(&format!(r#"weir_store_memory_used_bytes{{node="{node}"}}"#)) > 500_000);
}

#[test]
fn an_operator_can_work_on_a_full_redis_or_valkey() {
    for program in ["redis-server", "valkey-server"] {
        let nodes = [Redis::with(program, "")];
        let weir = serve(&nodes[0].url());
        fill(&weir, &nodes);
        expect_usage_and_resets(&weir);
        expect_metrics(&weir, &nodes[0].address());
        // A replica that starts now has never been able to write.
        expect_searches(&serve(&nodes[0].url()));
    }
}

#[test]
fn an_operator_can_work_on_a_full_cluster() {
    let cluster = Cluster::start();
    let weir = serve(&cluster.url());
    fill(&weir, &cluster.nodes);
    expect_usage_and_resets(&weir);
    expect_searches(&weir);
    cluster.nodes.iter().for_each(|node| expect_metrics(&weir, &node.address()));
}

#[test]
fn an_operator_can_work_behind_a_proxy_whose_shards_are_full() {
    let proxy = Proxy::twemproxy(false);
    let weir = serve(&proxy.url());
    fill(&weir, &proxy.shards);
    expect_usage_and_resets(&weir);
    expect_metrics(&weir, &format!("127.0.0.1:{}", proxy.port));
}

#[test]
fn under_volatile_lfu_the_records_stay_and_the_flooding_rule_is_named() {
    let redis = Redis::with("redis-server", "maxmemory-policy volatile-lfu");
    let weir = serve(&redis.url());
    expect_records_to_spread(&weir, &weir, "vip");
    redis.run(&format!("CONFIG SET maxmemory {}", used_memory(&redis) + 1_000_000));
    eventually("it warns", || {
        flood(&weir, 20);
        weir.process.log().contains("evicts counters")
    });
    let line = weir.process.logged("evicts counters");
    assert!(line.contains("the rule `load` in app makes the most new counters"), "{line}");

    // An evicted canary is no failure, and no sign of another server or of lost records.
    let log = weir.process.log();
    for false_alarm in
        ["the store is failing", "another Redis", "sharding proxy", "no longer apply"]
    {
        assert!(!log.contains(false_alarm), "{log}");
    }
    assert_eq!(serve(&redis.url()).ask("user=vip"), "OK -");
}
