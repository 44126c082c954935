//! `weir replay` on limits that have leases or bans.

use std::fs;

use serde_json::{Value, json};

use crate::harness::replay::*;
use crate::harness::*;

fn per_user(limit: &str) -> ReplayFolder {
    ReplayFolder::new(&format!(
        "descriptors: [{{key: user, rateLimit: {{{limit}}}}}], rateLimits: [{{actions: [{USER}]}}]"
    ))
}

fn line(ms: u64, duration: u64) -> String {
    json_line(ms, json!({"x-user": "ann", "duration": duration}))
}

fn fields(value: &Value, names: &str) -> Value {
    names.split(' ').map(|name| value[name].clone()).collect()
}

#[test]
fn slots_last_as_long_as_their_requests_or_their_timeout() {
    let folder = per_user("inFlight: 2, leaseTimeout: 10s");
    let overlapping = [line(0, 1000), line(100, 1000), line(200, 5000), line(1000, 10)];
    let too_long = [line(20_000, 60_000), line(20_000, 60_000), line(29_000, 1), line(31_000, 1)];
    let report =
        folder.write("a", [overlapping, too_long].concat().concat()).json("--log a --suggest");
    let rule = &report["rules"][0];
    assert_eq!(fields(rule, "hits denied leases_expired"), json!([8, 2, 2]));
    assert_eq!(fields(rule, "first_denied last_denied"), json!([log_time(200), log_time(29_000)]));
    assert_eq!(rule["usage"]["max"], 3);
    folder.expect("--log a --suggest --html page.html", 0, "Peak in flight");
}

#[test]
fn the_denials_are_those_of_a_plain_model() {
    let folder = per_user("inFlight: 3");
    for seed in 0..5 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut log, mut ends, mut denied, mut now) = (String::new(), Vec::new(), 0, 0);
        for _ in 0..500 {
            now += random.u64(1..20);
            let duration = random.u64(..60);
            log += &line(now, duration);
            ends.retain(|end| *end > now);
            if ends.len() < 3 {
                ends.push(now + duration);
            } else {
                denied += 1;
            }
        }
        assert!(denied > 0);
        assert_eq!(folder.write("a", log).json("--log a")["denied"], denied, "seed {seed}");
    }
}

#[test]
fn without_durations_leases_are_not_judged() {
    let folder = per_user("inFlight: 1");
    folder.write("a", json_line(0, json!({"x-user": "ann"})).repeat(5));
    let report = folder.json("--log a");
    assert_eq!(json!([report["denied"], report["rules"][0]["judged"]]), json!([0, false]));
    folder.expect("--log a --max-denied 1%", 1, "log %DURATION% in a JSON field");
}

#[test]
fn nginx_gives_seconds_and_the_time_of_the_end() {
    let line = |end: &str, seconds: &str| {
        format!(
            "{}\n",
            json!({"msec": end, "request_time": seconds, "uri": "/", "http_x_user": "ann", "method": "GET"})
        )
    };
    let log = line("1798761601.000", "0.100") + &line("1798761602.000", "2.000");
    let report = per_user("inFlight: 1").write("a", log).json("--log a");
    assert_eq!(fields(&report["rules"][0], "denied first_denied"), json!([1, log_time(900)]));
}

#[test]
fn reservations_hold_until_the_cost_comes() {
    let folder = ReplayFolder::new("");
    let line = |ms| json_line(ms, json!({"x-team": "a", "used": 5, "duration": 1000}));
    folder.write("limits.yaml", fs::read("examples/token-budget.yaml").unwrap());
    folder.write("a", [0, 1, 2, 3, 2000].map(line).concat());
    let rule = &folder.json("--log a --field used=cost")["rules"][0];
    assert_eq!(fields(rule, "denied last_denied"), json!([2, log_time(3)]));
}

#[test]
fn a_ban_denies_after_its_window() {
    let folder = per_user("unit: MINUTE, requestsPerUnit: 1, banFor: 10m");
    folder.write("a", [0, 1, 120_000, 600_000, 601_000].map(|ms| line(ms, 0)).concat());
    let rule = &folder.json("--log a")["rules"][0];
    assert_eq!(fields(rule, "denied bans denied_while_banned"), json!([3, 1, 2]));
    folder.expect("--log a", 0, "Denied while banned");
}

#[test]
fn a_decision_log_gives_each_request_its_end() {
    let limit =
        |amount: u32| format!("descriptors: [{{key: user, rateLimit: {{inFlight: {amount}}}}}]");
    let folder = ReplayFolder::new(&limit(3));
    let log = folder.0.path().join("a");
    let flags = format!("--decision-log {} --decision-log-all", log.display());
    let mut weir = Weir::serve(&config(&limit(3)), &flags);
    let call = |text: &str| lease_id(&weir.client().call(request("default.app", text)).unwrap());
    for _ in 0..2 {
        for id in [(); 4].map(|()| call("user=ann")).into_iter().flatten() {
            call(&format!("weir_lease={id}"));
        }
    }
    stop_and_read_events(&mut weir);

    assert_eq!(fields(&folder.json("--log a"), "denied warnings"), json!([2, []]));
    assert_eq!(folder.write("limits.yaml", config(&limit(1))).json("--log a")["denied"], 6);
    folder.write("limits.yaml", config(&limit(9)));
    folder.expect("--log a", 0, "The log has no end for 2 calls that the server denied");
}

#[test]
fn a_decision_log_without_leases_cannot_judge_them() {
    let line = r#"{"time":"2027-01-01T00:00:01.000Z","domain":"default.app","descriptors":[{"entries":[{"key":"user","value":"ann"}],"cost":1}],"result":"allowed","rules":[]}"#;
    let report = per_user("inFlight: 1").write("a", format!("{line}\n").repeat(3)).json("--log a");
    assert_eq!(json!([report["denied"], report["rules"][0]["judged"]]), json!([0, false]));
}
