//! An admin change is enforced, or its answer warns why it cannot be.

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

#[test]
fn a_block_on_a_range_is_refused_and_one_on_another_spelling_warns() {
    let config = yearly(2).replace("key: user", "key: remote_address");
    let server = Weir::serve(&config, "--admin-open");
    let block = |address| set(&server, json!({"remote_address": address}), 0);
    says(&block("10.1.0.0/16")["error_description"], "write a rule with `valueCidr`");
    says(&usage(&server, "remote_address=10.1.0.0/16")["warning"], "only one address");
    says(&block("2001:DB8:0::1")["warning"], "writes this address as 2001:db8::1,");
    assert_eq!(block("2001:db8::1")["warning"], Value::Null);
    assert_eq!(server.ask("remote_address=2001:db8::1"), "OVER 0/0");
}

#[test]
fn a_block_says_when_its_rule_may_not_decide() {
    let limit = "unit: YEAR, requestsPerUnit: 2";
    let solo = |user| {
        format!(
            "kind: RateLimitConfig\nmetadata: {{name: app, annotations: {{weir/domain: app}}}}\nspec: {{raw: {{descriptors: [\
             {{key: user, {user} rateLimit: {{{limit}}}}}, {{key: org, weight: 1, rateLimit: {{{limit}}}}}]}}}}"
        )
    };
    let replaced = "domain: app\ndescriptors:\n\
        - {key: user, rate_limit: {name: a, unit: year, requests_per_unit: 2}}\n\
        - {key: org, rate_limit: {replaces: [{name: a}], unit: year, requests_per_unit: 2}}";
    for (config, flags, expected) in [
        (solo(""), "", Some("outweighs or replaces its own: org")),
        (replaced.into(), "", Some("outweighs or replaces its own: org")),
        (solo("weight: 1,"), "--quota-mode", Some("in quota mode")),
        (solo("alwaysApply: true,"), "", None),
    ] {
        let server = Weir::serve(&config, &format!("--admin-open {flags}"));
        let warning = &set(&server, json!({"user": "bob"}), 0)["warning"];
        if let Some(words) = expected {
            says(warning, words);
        }
        let is_blocked = server.ask("user=bob org=a").starts_with("OVER");
        assert_eq!([warning.is_null(), is_blocked], [expected.is_none(); 2], "{config}");
    }
}

#[test]
fn a_quota_that_no_action_can_reach_warns() {
    for (flags, expected) in [
        ("", Some("no action sends the entry api_key")),
        ("--api-key-entry client --shadow", Some("--shadow")),
        ("--api-key-entry client", None),
    ] {
        let server = Weir::start(weir(&format!(
            "serve --config examples/per-client.yaml --admin-open {flags}"
        )));
        let reply =
            server.http.send("PUT", "/admin/rate-limit/quota/k/tier", json!({"tier": "free"}));
        let warning = json!(reply.header("weir-warning"));
        if let Some(words) = expected {
            says(&warning, words);
        }
        assert_eq!((reply.status, warning == ""), (200, expected.is_none()));
    }
}
