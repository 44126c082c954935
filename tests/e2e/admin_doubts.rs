//! An admin call either bites, or its answer says why it cannot.

use serde_json::{Value, json};

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: user_id, rate_limit: &two {unit: year, requests_per_unit: 2}}
- {key: monthly, rate_limit: {unit: month, requests_per_unit: 2}}
- {key: plan, descriptors: [{key: client, rate_limit: *two}]}
- {key: plan, value: gold, descriptors: [{key: client, rate_limit: {unlimited: true}}]}
";

fn serve(flags: &str) -> Weir {
    Weir::serve(CONFIG, &format!("--admin-open {flags}"))
}

fn set(server: &Weir, entries: Value, amount: u32) -> Value {
    let body = json!({"entries": entries, "amount": amount, "ttl": "1h", "reason": "test"});
    server.http.send("PUT", "/admin/overrides/x", body).json()
}

fn usage(server: &Weir, entry: &str) -> Value {
    server.http.get(&format!("/admin/usage?entry={}", entry.replace('#', "%23"))).json()
}

#[track_caller]
fn says(text: &Value, words: &str) {
    assert!(text.as_str().is_some_and(|text| text.contains(words)), "{text}");
}

#[test]
fn global_shadow_mode_is_told() {
    let server = serve("--shadow");
    server.ask("user_id=ann");
    says(&set(&server, json!({"user_id": "ann"}), 0)["warning"], "--shadow");
    let found = usage(&server, "user_id=ann");
    assert_eq!(found["counters"][0]["shadow"], true);
    says(&found["warning"], "--shadow");
}

#[test]
fn a_raise_that_retries_have_used_up_warns() {
    let server = serve("");
    for (descriptor, entries) in
        [("user_id=ann", json!({"user_id": "ann"})), ("plan=a,client=b", json!({"client": "b"}))]
    {
        assert_eq!([(); 4].map(|()| server.ask(descriptor))[3], "OVER 0/2");
        says(&set(&server, entries.clone(), 4)["warning"], "with 4 used of 4");
        assert_eq!(set(&server, entries, 5)["warning"], Value::Null);
        assert_eq!(server.ask(descriptor), "OK 0/5");
    }
}

#[test]
fn a_block_names_the_unlimited_rule_that_it_misses() {
    let server = serve("");
    says(&set(&server, json!({"client": "b"}), 0)["warning"], "unlimited rule: plan=gold > client");
    assert!(server.ask("plan=gold,client=b").starts_with("OK"));
    assert_eq!(set(&server, json!({"user_id": "b"}), 0)["warning"], Value::Null);
}

#[test]
fn a_month_is_called_a_month() {
    let server = serve("");
    let change = &set(&server, json!({"monthly": "ann"}), 9)["changes"][0];
    server.ask("monthly=ann");
    for told in [change, &usage(&server, "monthly=ann")["counters"][0]] {
        assert_eq!(json!([told["period"], told["period_seconds"]]), json!(["month", 2_592_000]));
    }
}

#[test]
fn a_hash_is_refused_unless_a_caller_really_sends_it() {
    let server = serve("");
    server.ask(&format!("user_id={}", "x".repeat(99)));
    let entries = server.http.get("/admin/top").json()["counters"][0]["entries"].clone();
    let entry = format!("user_id={}", entries["user_id"].as_str().unwrap());
    let reset = || server.http.send("POST", "/admin/usage/reset", json!({"entries": entries}));
    says(&set(&server, entries.clone(), 0)["error_description"], "only the value itself");
    says(&reset().json()["error_description"], "only the value itself");
    says(&usage(&server, &entry)["warning"], "only the value itself");
    assert_eq!(server.http.get("/admin/overrides").json(), json!([]));

    server.ask(&entry);
    assert_eq!(set(&server, entries.clone(), 0)["id"], "x");
    assert_eq!(server.ask(&entry), "OVER 0/0");
    assert_eq!(reset().json()["cleared"], 1);
}

#[test]
fn usage_says_who_is_on_the_allowlist() {
    let server = serve("");
    server.ask("user_id=ann user_id=eve");
    for user in ["ann", "bob"] {
        let body = json!({"type": "user_id", "identifier": user, "reason": "test"});
        server.http.send("POST", "/admin/rate-limit/allowlist", body);
        says(&usage(&server, &format!("user_id={user}"))["warning"], "on the allowlist");
    }
    assert_eq!(usage(&server, "user_id=ann")["counters"][0]["allowlisted"], true);
    assert!(!usage(&server, "user_id=eve").to_string().contains("allowlist"));
}
