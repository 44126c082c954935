//! Checks that tests repeat on several stores, transports and gateways.

use serde_json::json;

use super::{ALGORITHMS, Http, LONG_TIMEOUTS, Load, Weir, eventually, request, unix_time, yearly};

pub const ALLOWLIST: &str = "/admin/rate-limit/allowlist";

/// Asserts that Envoy lets `limit` requests through, refuses the next two, and sends the right headers.
#[track_caller]
pub fn expect_hourly_limit(client: &Http, method: &str, path: &str, limit: u64) {
    for call in 1..=limit + 2 {
        let before = unix_time();
        let reply = client.send(method, path, "");
        assert_eq!(reply.status, if call <= limit { 200 } else { 429 }, "call {call}: {reply:?}");
        assert!(reply.header("x-ratelimit-limit").starts_with(&format!("{limit}, ")), "{reply:?}");
        assert!(
            reply.header("x-ratelimit-limit").contains(&format!(" {limit};w=3600")),
            "{reply:?}"
        );
        assert_eq!(reply.header("x-ratelimit-remaining"), limit.saturating_sub(call).to_string());
        let reset: u64 = reply.header("x-ratelimit-reset").parse().unwrap();
        assert!((before..=unix_time()).any(|now| reset == 3600 - now % 3600), "{reply:?}");
    }
}

/// Waits until a server with the config `yearly(2)` counts correctly.
#[track_caller]
pub fn expect_counting(weir: &Weir) {
    let client = weir.client();
    eventually("counting resumes", || {
        let user = format!("user={}", fastrand::u64(..));
        ["OK 1/2", "OK 0/2", "OVER 0/2"]
            .iter()
            .all(|expected| client.ask("app", &user) == *expected)
    });
}

/// Asserts that Weir cannot use the store, logs `cause`, and shows no password.
#[track_caller]
pub fn expect_store_refusal(flags: &str, cause: &str) {
    let weir = Weir::serve(&yearly(2), &format!("{flags} --log-level trace"));
    weir.process.logged(cause);
    let answer = weir.ask("user=a");
    assert!(
        answer.starts_with("Unavailable") && !(answer + &weir.process.log()).contains("hunter")
    );
}

/// Exercises counting, and each Redis command that the admin API needs.
pub fn expect_everything_works(flags: &str) {
    let weir =
        Weir::serve(&yearly(2), &format!("{flags} --admin-open --user-entry user {LONG_TIMEOUTS}"));
    assert_eq!(weir.ask("user=ann"), "OK 1/2");
    assert_eq!(
        weir.http
            .send("POST", "/admin/rate-limit/reset", r#"{"type": "user_id", "identifier": "ann"}"#)
            .status,
        204
    );
    assert_eq!(weir.ask("user=ann"), "OK 1/2");
    assert_eq!(weir.http.send("PUT", "/limits/a", r#"{"period": 1, "limit": 1}"#).status, 204);
    assert_eq!(weir.http.send("DELETE", "/limits/a", "").status, 204);
    assert_eq!(weir.http.get("/admin/rate-limit/quotas").status, 200);
}

/// Runs two replicas on `store`, with 256 calls in flight each, against a limit of 1,000.
pub fn two_replicas_admit_exactly_the_limit(store: &str) {
    for algorithm in ALGORITHMS {
        let config =
            yearly(1000).replace("unit: year", &format!("unit: year, algorithm: {algorithm}"));
        let replicas =
            [(); 2].map(|()| Weir::serve(&config, &format!("--store {store} {LONG_TIMEOUTS}")));
        let tally =
            Load::of(&replicas.each_ref(), 256, 3000, |_| request("app", "user=ann")).finish();
        assert_eq!((tally.ok, tally.over), (1000, 2000), "{algorithm}: {tally:?}");
    }
}

/// Each algorithm allows a user ten, under its own name. Another counter leads each call, so a
/// store that routes by the first key would scatter the user's.
pub fn two_replicas_are_exact(url: &str, expected_log: &str) -> [Weir; 2] {
    let rule = |algorithm| {
        format!(
            "- {{key: {algorithm}, rate_limit: {{unit: year, requests_per_unit: 10, algorithm: {algorithm}}}}}\n"
        )
    };
    let config = yearly(2) + &ALGORITHMS.map(rule).concat();
    let flags = format!("--store {url} --admin-open --user-entry user {LONG_TIMEOUTS}");
    let replicas = [(); 2].map(|()| Weir::serve(&config, &flags));
    let call = |number: u64| {
        let (algorithm, user) = (ALGORITHMS[number as usize % 3], number / 3 % 5);
        request("app", &format!("load={} {algorithm}={user}", fastrand::u64(..)))
    };
    let tally = Load::of(&replicas.each_ref(), 64, 1500, call).finish();
    assert_eq!((tally.ok, tally.over), (150, 1350), "{tally:?}");
    replicas[0].process.logged(expected_log);
    expect_records_to_spread(&replicas[0], &replicas[1], "vip");
    replicas
}

pub fn expect_records_to_spread(from: &Weir, to: &Weir, user: &str) {
    let entry = json!({"type": "user_id", "identifier": user, "reason": "test"});
    assert_eq!(from.http.send("POST", ALLOWLIST, entry).status, 200);
    eventually("the entry is in force", || to.ask(&format!("user={user}")) == "OK -");
}

/// Spends one call of a user and resets it. Returns the status and body of the reset, and the
/// answer to the next call.
pub fn spend_and_reset(weir: &Weir) -> (u16, String, String) {
    assert_eq!(weir.ask("user=ann"), "OK 1/2");
    let user = json!({"type": "user_id", "identifier": "ann"});
    let reply = weir.http.send("POST", "/admin/rate-limit/reset", user);
    (reply.status, reply.body, weir.ask("user=ann"))
}
