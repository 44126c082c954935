//! What is still denied when Redis cannot answer.

use serde_json::json;

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: fixed_window, rate_limit: &ten {unit: year, requests_per_unit: 10, count_denied: false}}
- {key: sliding_window, rate_limit: {<<: *ten, algorithm: sliding_window}}
- {key: token_bucket, rate_limit: {<<: *ten, algorithm: token_bucket}}
- {key: user_id, rate_limit: *ten}
- {key: closed, rate_limit: {unit: year, requests_per_unit: 0}}
- {key: trial, shadow_mode: true, rate_limit: {unit: year, requests_per_unit: 0}}
- {key: backend_name, quota_mode: true, rate_limit: *ten}
";

fn serve(redis: &Redis, flags: &str) -> Weir {
    let store = format!("--store {} --store-timeout 1s --request-timeout 30s", redis.url());
    Weir::serve(CONFIG, &format!("{store} --admin-open --quota-tiers free=1 {flags}"))
}

/// The verdict alone: `OK`, `OVER` or `Unavailable`.
fn verdict(weir: &Weir, descriptors: &str, cost: u32) -> String {
    let mut call = request("app", descriptors);
    call.hits_addend = cost;
    weir.client().answer(call).split([' ', ':']).next().unwrap().to_owned()
}

fn exhaust(weir: &Weir, descriptor: &str) {
    eventually("the store denies it", || verdict(weir, descriptor, 1) == "OVER");
}

fn set_override(weir: &Weir, user: &str, amount: u32) {
    let body = json!({"entries": {"user_id": user}, "amount": amount, "ttl": "1h", "reason": "r"});
    assert_eq!(weir.http.send("PUT", &format!("/admin/overrides/{user}"), body).status, 200);
}

#[test]
fn blocks_limits_of_zero_and_exhausted_counters_deny_in_each_kind_of_outage() {
    let faults: [fn(&mut Redis); 3] = [
        |redis| redis.process.signal(Signal::SIGSTOP),
        |redis| redis.process.kill(),
        |redis| redis.run("CONFIG SET maxmemory 1"),
    ];
    for fault in faults {
        let mut redis = Redis::start();
        let modes = ["error", "local", "allow", "deny", "error --shadow"];
        let replicas = modes.map(|mode| serve(&redis, &format!("--on-store-error {mode}")));
        set_override(&replicas[0], "eve", 0);
        for weir in &replicas[..4] {
            eventually("the block is known", || weir.ask("user_id=eve") == "OVER 0/0");
            exhaust(weir, "fixed_window=ann");
        }
        fault(&mut redis);

        let calls =
            ["user_id=eve", "closed=a user_id=new", "fixed_window=ann", "trial=a user_id=b"];
        let expected = [
            ["OVER", "OVER", "OVER", "Unavailable"],
            ["OVER", "OVER", "OVER", "OK"],
            ["OVER", "OVER", "OK", "OK"],
            ["OVER", "OVER", "OVER", "OVER"],
            ["OK", "OK", "OK", "OK"],
        ];
        for ((weir, mode), expected) in replicas.iter().zip(modes).zip(expected) {
            // A full Redis may still answer a call that writes nothing.
            eventually(mode, || calls.map(|call| verdict(weir, call, 1)) == expected);
        }
        let body = json!({"domain": "app", "descriptors": [{"entries": [{"key": "closed"}]}]});
        let reply = replicas[3].http.send("POST", "/json", body);
        assert!(reply.status == 429 && reply.json()["rawBody"].is_null(), "{reply:?}");
    }
}

#[test]
fn a_denied_cost_says_nothing_of_one_that_would_fit() {
    let mut redis = Redis::start();
    let weir = serve(&redis, "");
    for algorithm in ALGORITHMS {
        let call = format!("{algorithm}=ann");
        assert_eq!([7, 5].map(|cost| verdict(&weir, &call, cost)), ["OK", "OVER"]);
    }
    // The second descriptor is over only because the first has taken its cost.
    assert_eq!(verdict(&weir, "user_id=bob user_id=bob", 6), "OVER");
    redis.process.kill();
    for algorithm in ALGORITHMS {
        let call = format!("{algorithm}=ann");
        let verdicts = [1, 3, 5, 50].map(|cost| verdict(&weir, &call, cost));
        assert_eq!(verdicts, ["Unavailable", "Unavailable", "OVER", "OVER"], "{algorithm}");
    }
    assert_eq!(verdict(&weir, "user_id=bob", 6), "Unavailable");
}

#[test]
fn an_exhausted_quota_group_denies_only_if_no_other_may_have_room() {
    for (mode, with_another) in [("error", "Unavailable"), ("local", "OK")] {
        let mut redis = Redis::start();
        let weir = serve(&redis, &format!("--on-store-error {mode}"));
        exhaust(&weir, "backend_name=a");
        exhaust(&weir, "backend_name=b");
        redis.process.kill();
        assert_eq!(verdict(&weir, "backend_name=a backend_name=b", 1), "OVER");
        assert_eq!(verdict(&weir, "backend_name=a backend_name=c", 10), with_another);
        if mode == "local" {
            assert_eq!(verdict(&weir, "backend_name=a backend_name=c", 1), "OVER");
        }
    }
}

#[test]
fn what_gives_a_counter_room_again_ends_its_denial() {
    let mut redis = Redis::start();
    let (weir, other) = (serve(&redis, ""), serve(&redis, ""));
    let post = |weir: &Weir, path: &str, body| {
        assert!(weir.http.send("POST", &format!("/admin/{path}"), body).status < 300, "{path}");
    };
    weir.http.send("PUT", "/admin/rate-limit/quota/k/tier", json!({"tier": "free"}));
    let cleared = [
        "user_id=reset",
        "user_id=subject",
        "user_id=elsewhere",
        "user_id=raised",
        "user_id=refunded",
        "api_key=k",
        "fixed_window=reloaded",
    ];
    for call in cleared.iter().chain(&["user_id=kept"]) {
        exhaust(&weir, call);
    }

    post(&weir, "usage/reset", json!({"entries": {"user_id": "reset"}}));
    post(&weir, "rate-limit/reset", json!({"type": "user_id", "identifier": "subject"}));
    post(&weir, "rate-limit/quota/k/reset", json!({}));
    post(&other, "usage/reset", json!({"entries": {"user_id": "elsewhere"}}));
    assert_eq!(verdict(&weir, "user_id=elsewhere", 1), "OK");
    set_override(&weir, "raised", 20);
    let mut refund = request("app", "user_id=refunded");
    refund.descriptors[0].is_negative_hits = true;
    assert_eq!(weir.client().answer(refund), "OK 1/10");
    let raised = "{key: fixed_window, rate_limit: {unit: year, requests_per_unit: 30}}";
    let edited = CONFIG.replace("key: fixed_window", "key: unused") + "- " + raised;
    std::fs::write(weir.file("limits.yaml"), edited).unwrap();
    eventually("it reloads", || weir.ask("fixed_window=probe").ends_with("/30"));

    redis.process.kill();
    for call in cleared {
        assert_eq!(verdict(&weir, call, 1), "Unavailable", "{call}");
    }
    assert_eq!(verdict(&weir, "user_id=kept", 1), "OVER");
}
