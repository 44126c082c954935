//! Leases and bans on bad days, and beside what an operator changes. The service's own tests have the
//! arithmetic, and `envoy/` has them behind Envoy.

use serde_json::json;

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: user_id, rate_limit: {in_flight: 2, lease_timeout: 1h}}
- {key: team, rate_limit: {unit: year, requests_per_unit: 100, reserve: 40, lease_timeout: 1h}}
- {key: login, rate_limit: {unit: year, requests_per_unit: 1, ban_for: 1h}}
- {key: quick, rate_limit: {unit: second, requests_per_unit: 0, ban_for: 1h}}
- {key: bytes, rate_limit: {unit: year, requests_per_unit: 1000000000000000}}
";

fn serve(store: &str, flags: &str) -> Weir {
    Weir::serve(CONFIG, &format!("--admin-open --store {store} {flags}"))
}

fn costing(descriptors: &str, cost: u64) -> proto::RateLimitRequest {
    let mut call = request("app", descriptors);
    call.descriptors.iter_mut().for_each(|descriptor| descriptor.hits_addend = Some(cost));
    call
}

/// Returns the entry that ends the leases.
#[track_caller]
fn take(weir: &Weir, descriptors: &str) -> String {
    let answer = weir.client().call(costing(descriptors, 0)).unwrap();
    format!("weir_lease={}", lease_id(&answer).expect("the answer should have a lease"))
}

/// A refund of nothing reads a budget, and reserves none of it.
fn budget(weir: &Weir) -> String {
    let mut call = costing("team=a", 0);
    call.descriptors[0].is_negative_hits = true;
    weir.client().answer(call)
}

fn open_leases(redis: &Redis) -> u64 {
    redis.query("ZCARD weir:v1:tl:app|user_id~ann")
}

#[test]
fn a_lease_that_is_ended_during_an_outage_ends_when_redis_is_back() {
    let redis = Redis::start();
    let patient = serve(&redis.url(), LONG_TIMEOUTS);
    let lease = take(&patient, "user_id=ann team=a");
    let weir = serve(&redis.url(), "--store-timeout 1s --request-timeout 30s");

    redis.run("ACL SETUSER default -evalsha -eval");
    let answer = weir.client().answer(costing(&format!("team=a,{lease}"), 7));
    assert!(answer.starts_with("Unavailable"), "{answer}");
    assert_eq!(open_leases(&redis), 1);
    redis.run("ACL SETUSER default +@all");
    eventually("the lease ends", || open_leases(&redis) == 0 && budget(&patient) == "OK 93/100");
}

#[test]
fn a_caller_that_hangs_up_before_its_answer_holds_nothing() {
    let redis = Redis::start();
    let gate = Gate::holding(&redis, "user_id~ann");
    let weir = serve(&gate.url, LONG_TIMEOUTS);
    let client = weir.client();
    let call = RUNTIME.spawn(async move { client.send(costing("user_id=ann team=a", 0)).await });
    gate.expect_a_call();
    call.abort();
    let ended = r#"ratelimit_service_total_requests{grpc_method="ShouldRateLimit"}"#;
    eventually("Weir has seen it go", || weir.metric(ended) == 1);
    gate.open();
    eventually("both leases are given back", || redis.calls("zrem") == 2);
    assert_eq!(open_leases(&redis), 0);
    eventually("the reservation is given back", || budget(&weir) == "OK 100/100");
}

#[test]
fn a_known_ban_denies_without_redis_in_every_mode_but_shadow() {
    let mut redis = Redis::start();
    let modes = ["error", "local", "allow", "deny", "allow --shadow"];
    let flags = |mode| format!("--store-timeout 2s --request-timeout 30s --on-store-error {mode}");
    let replicas = modes.map(|mode| serve(&redis.url(), &flags(mode)));
    assert_eq!(replicas[0].ask("login=ann"), "OK 0/1");
    assert_eq!(replicas[0].ask("login=ann"), "OVER 0/1");
    // Only the ban is left to deny.
    for key in redis.keys().iter().filter(|key| key.starts_with("weir:v1:tf")) {
        redis.run(&format!("DEL {key}"));
    }
    for weir in &replicas[..4] {
        assert_eq!(weir.ask("login=ann"), "OVER 0/1");
    }
    redis.process.kill();
    for (weir, mode) in replicas.iter().zip(modes) {
        let answer = weir.client().call(request("app", "login=ann")).unwrap();
        let wait = answer.statuses[0].duration_until_reset.map_or(0, |wait| wait.seconds);
        assert_eq!(wait > 3000, !mode.contains("shadow"), "{mode}: {answer:?}");
    }
}

#[test]
fn a_lease_ends_whatever_has_happened_to_its_identity_or_its_rule() {
    let redis = Redis::start();
    let weir = serve(&redis.url(), LONG_TIMEOUTS);
    let set_amount = |amount: u32| {
        let body =
            json!({"entries": {"user_id": "ann"}, "amount": amount, "ttl": "1h", "reason": "r"});
        assert_eq!(weir.http.send("PUT", "/admin/overrides/ann", body).status, 200);
    };
    set_amount(3);
    let leases = [(); 3].map(|()| take(&weir, "user_id=ann"));
    assert_eq!(weir.ask("user_id=ann"), "OVER 0/3");

    set_amount(0);
    assert_eq!(weir.ask(&format!("user_id=ann,{}", leases[0])), "OK -");
    assert_eq!((weir.ask("user_id=ann"), open_leases(&redis)), ("OVER 0/0".into(), 2));

    let allowed = json!({"type": "user_id", "identifier": "ann", "reason": "r"});
    assert!(weir.http.send("POST", "/admin/rate-limit/allowlist", allowed).status < 300);
    assert_eq!(weir.ask(&format!("user_id=ann,{}", leases[1])), "OK -");
    assert_eq!((weir.ask("user_id=ann"), open_leases(&redis)), ("OK -".into(), 1));

    let other = Weir::serve(&yearly(1), &format!("--store {} {LONG_TIMEOUTS}", redis.url()));
    assert_eq!((other.ask(&leases[2]), open_leases(&redis)), ("OK -".into(), 0));
}

#[test]
fn a_ban_outlasts_a_restart_with_a_state_file() {
    let folder = tempfile::TempDir::new().unwrap();
    let flags = format!("--state-file {}", folder.path().join("state.json").display());
    let mut weir = serve("memory", &flags);
    take(&weir, "user_id=ann team=a");
    assert_eq!(weir.ask("quick=ann"), "OVER 0/0");
    stop_and_read_events(&mut weir);

    let weir = Weir::serve(&CONFIG.replace("requests_per_unit: 0", "requests_per_unit: 5"), &flags);
    assert_eq!(weir.ask("quick=ann"), "OVER 0/5");
    // Leases are not kept, so the slot is free and the reservation stands.
    assert_eq!((weir.ask("user_id=ann"), budget(&weir)), ("OK 1/2".into(), "OK 60/100".into()));
}

#[test]
fn the_fields_of_32_bits_saturate_and_a_slot_has_no_unit() {
    let weir = serve("memory", "");
    assert_eq!(weir.ask("bytes=a"), "OK 4294967295/4294967295");
    assert_eq!(weir.client().answer(costing("bytes=a", 999_999_999_999_990)), "OK 9/4294967295");
    let answer = weir.client().call(request("app", "user_id=ann")).unwrap();
    assert_eq!(answer.statuses[0].current_limit.as_ref().unwrap().unit, 0);
}
