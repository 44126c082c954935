//! Checks secrets and users' text at every way out of the server.

use std::fs;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::harness::*;

/// Every secret in these tests ends in this.
const TAIL: &str = "hunter2";
const KEY: &str = "sk-live-0123456789abcdef0hunter2";

/// Returns a secret's mask, as the docs define it.
fn mask(start: &str, secret: &str) -> String {
    let hash: String =
        Sha256::digest(secret)[..6].iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{start}…{hash}")
}

/// Returns what the routes show, and then the log with its events.
fn outputs(weir: &mut Weir) -> [String; 5] {
    let [metrics, page, status, rules] =
        ["/metrics", "/page/data", "/status", "/rlconfig"].map(|path| weir.http.get(path).body);
    weir.process.signal(Signal::SIGINT);
    assert!(weir.process.wait().success());
    [metrics, page, status, rules, weir.process.log()]
}

#[track_caller]
fn expect_masked(text: &str, parts: &[&str]) {
    assert!(!text.contains(TAIL), "a secret is in:\n{text}");
    for part in parts {
        assert!(text.contains(part), "{part} is not in:\n{text}");
    }
}

fn events(log: &str) -> Vec<Value> {
    let lines = log.lines().filter(|line| line.contains("specversion"));
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Returns the domain `app` with these descriptors. `DENY` is a limit that shows values in labels.
fn config(descriptors: &[&str]) -> String {
    let deny = "detailed_metric: true, rate_limit: {unit: year, requests_per_unit: 0}";
    format!("domain: app\ndescriptors: [{{{}}}]", descriptors.join("}, {")).replace("DENY", deny)
}

#[test]
fn a_requests_secrets_are_masked_and_stay_apart() {
    let secret = [
        "client",
        "apiKey",
        "Authorization",
        "x-session-id",
        "rule-0-match-1",
        "rule-1-x-user-match-0",
    ];
    let mut rules: Vec<String> = secret
        .iter()
        .chain(&["page_token", "remote_address"])
        .map(|key| format!("key: {key}, DENY"))
        .collect();
    rules.push("key: masked_remote_address, descriptors: [{key: remote_address, DENY}]".into());
    let mut weir = Weir::serve(
        &config(&rules.iter().map(String::as_str).collect::<Vec<_>>()),
        "--events stdout --api-key-entry client --secret-entry x-session-* --secret-entry other --plain-entry page_*",
    );
    let twin = KEY.replace('f', "F");
    for key in secret {
        for value in [KEY, &twin, TAIL] {
            assert_eq!(weir.ask(&format!("{key}={value}")), "OVER 0/0");
        }
    }
    weir.ask("page_token=seventh remote_address=192.0.2.1");
    weir.ask("masked_remote_address=any,remote_address=198.51.100.7");

    let outputs = outputs(&mut weir);
    for text in &outputs {
        expect_masked(text, &[]);
        assert!(!text.contains("198.51.100") && !text.contains("198_51_100"), "{text}");
    }
    let [metrics, page, ..] = &outputs;
    for (text, sign) in [(metrics, '_'), (page, '=')] {
        for key in secret {
            for mask in [mask("sk-live-", KEY), mask("sk-live-", &twin), mask("", TAIL)] {
                expect_masked(text, &[&format!("{key}{sign}{mask}")]);
            }
        }
        expect_masked(text, &[&format!("page_token{sign}seventh"), &mask("", "198.51.100.7")]);
    }
    expect_masked(page, &["remote_address=192.0.2.1"]);
}

#[test]
fn a_rules_own_secrets_are_masked_by_the_server_and_not_on_the_terminal() {
    let selector = format!("rule-0-x-org|{KEY}-match-0");
    let config = config(&[
        &format!("key: api_key, value: {KEY}, DENY"),
        &format!("key: api_key, value: '*{TAIL}', share_threshold: true, DENY"),
        &format!("key: '{selector}', value: '{selector}', DENY"),
        "key: rule-1-match-0, value: rule-1-match-0, DENY",
    ]) + &"
---
{domain: app, descriptors: [{key: api_key, value: KEY}]}
---
{domain: twice, descriptors: [{key: token, value: KEY}, {key: token, value: KEY}]}
---
{domain: plain, descriptors: [{key: plan, value: free}, {key: plan, value: free}]}
---
{domain: typo, descriptors: [{key: token, value:KEY}]}
---
{domain: colon, descriptors: [{key: token, valeu KEY}]}
---
{domain: misplaced, descriptors: [{key: token, rate_limit: KEY}]}
---
kind: RateLimitConfig
metadata: {name: one}
spec: {raw: {domain: both, descriptors: [{key: token, value: KEY, rateLimit: {unit: DAY, requestsPerUnit: 1}}]}}
---
kind: RateLimitConfig
metadata: {name: two}
spec: {raw: {domain: both, descriptors: [{key: token, value: KEY, rateLimit: {unit: DAY, requestsPerUnit: 1}}]}}
---
{domain: regex, descriptors: [{key: token, value_regex: (KEY}]}
---
kind: RateLimitConfig
metadata: {name: sets}
spec: {raw: {setDescriptors: [&set {simpleDescriptors: [{key: a}, {key: token, value: KEY}], rateLimit: {unit: DAY, requestsPerUnit: 1}}, *set]}}
---
kind: RateLimitConfig
metadata: {name: dead}
spec:
  raw:
    descriptors: [{key: token, value: “KEY, rateLimit: {unit: DAY, requestsPerUnit: 1}}]
    rateLimits:
    - actions: [{genericKey: {descriptorKey: password, descriptorValue: KEY}}]
    - actions: [{headerValueMatch: {descriptorValue: v, headers: [{name: x-api-key, exactMatch: KEY}]}}]
"
    .replace("KEY", KEY);
    let mut weir = Weir::serve(&config, "--events stdout");
    let masked = mask("sk-live-", KEY);
    assert_eq!(
        weir.ask(&format!("api_key={KEY} api_key=a{TAIL} {selector}={selector}")),
        "OVER 0/0 0/0 0/0"
    );

    for (descriptors, expected) in [
        (json!(["api_key=guess"]), format!(r#"not \"{masked}\""#)),
        (json!([format!("api_key={KEY}")]), format!("matches `api_key={masked}`")),
        (json!([]), format!(r#"must be \"{masked}\""#)),
    ] {
        let question = json!({"method": "GET", "path": "/", "headers": [format!("x-api-key: {TAIL}")], "domain": "app", "descriptors": descriptors});
        expect_masked(&weir.http.send("POST", "/page/explain", question).body, &[&expected]);
    }

    let [metrics, page, status, rules, log] = outputs(&mut weir);
    expect_masked(
        &metrics,
        &[&format!("api_key_{masked}"), &format!("rule-0-x-org_{masked}-match-0")],
    );
    expect_masked(&page, &[&format!("api_key={masked}"), "rule-1-match-0=rule-1-match-0"]);
    expect_masked(&rules, &[&format!("app.api_key_{masked}: unit=YEAR")]);
    expect_masked(&log, &[&format!(r#""tierId":"api_key={masked}""#)]);
    for text in [page, status, log] {
        let diagnostics = [
            "duplicate descriptor in domain `app`",
            "duplicate descriptor, first given at",
            "duplicate descriptor `plan=free`",
            "duplicate set rule: ",
            "duplicate descriptor in domain `both`",
            "unknown field `value:…`",
            "unknown field `valeu …`",
            "rate_limit: expected a mapping, found `…`",
            "the text is not a valid regex",
            "the text holds U+201C",
            &format!("the actions [password={masked}] reach no rule"),
            "` never applies",
        ];
        expect_masked(&text, &diagnostics);
    }
    let checked = crate::harness::weir("check").arg(weir.file("limits.yaml")).output().unwrap();
    assert!(String::from_utf8_lossy(&checked.stdout).contains(&format!("`token={KEY}`")));
}

#[test]
fn secret_identities_are_masked_in_events_audit_lines_and_warnings() {
    let redis = Redis::start();
    let flags = format!(
        "--store {} {LONG_TIMEOUTS} --admin-open --events stdout --secret-entry *_id --secret-entry generic_key",
        redis.url()
    );
    let mut weir = Weir::serve(&config(&["key: tenant_id, DENY"]), &flags);
    // This is longer than any text that is shown, so a mask that was made after a cut would differ.
    let user = format!("{}{TAIL}", "u".repeat(300));
    let (masked_user, masked_tenant) = (mask("uuuuuuuu", &user), mask("", TAIL));
    weir.ask(&format!("tenant_id={TAIL} user_id={user}"));
    weir.client().ask("crd", &format!("generic_key={TAIL}"));

    let subject = json!({"type": "user_id", "identifier": user, "reason": "a test"});
    for (method, path) in [("POST", "allowlist"), ("DELETE", "allowlist"), ("POST", "reset")] {
        assert!(
            weir.http.send(method, &format!("/admin/rate-limit/{path}"), &subject).status < 300
        );
    }
    weir.http.send("PUT", &format!("/admin/rate-limit/quota/{TAIL}/tier"), json!({"tier": "free"}));
    assert_eq!(weir.http.get("/admin/rate-limit/quotas").json()[0]["api_key_id"], TAIL);

    let [.., log] = outputs(&mut weir);
    let [event] = &events(&log)[..] else { panic!("{log}") };
    assert_eq!(
        [&event["userid"], &event["data"]["users"][0]["userId"], &event["tenantid"]],
        [&masked_user, &masked_user, &masked_tenant].map(String::as_str)
    );
    expect_masked(
        &log,
        &[
            &format!("allowlist user_id {masked_user}"),
            &format!("remove user_id {masked_user}"),
            &format!("reset the counters of user_id {masked_user}"),
            &format!("set the tier of {masked_tenant}"),
            &format!(r#"unknown domain \"{masked_tenant}"#),
        ],
    );

    redis.run(&format!("HSET weir:v1:{{admin}}:records quota/{KEY} garbage"));
    let warning = Weir::serve(&yearly(1), &flags).process.logged("ignoring the admin record");
    expect_masked(&warning, &[&format!("quota/{}", mask("sk-live-", KEY))]);
}

#[test]
fn a_rules_name_cannot_break_out_of_envoys_header() {
    let config = fs::read_to_string("examples/per-client.yaml").unwrap().replace(
        "unit: HOUR",
        r#"unit: HOUR
              name: "a\r\nset-cookie: b\";w=1\\""#,
    );
    let weir = Weir::serve(&config, "");
    let envoy = Envoy::example(&weir, |_| ());
    let reply = envoy.http.with("x-plan: free").with("x-client: a").get("/");
    assert_eq!(
        [reply.header("x-ratelimit-limit"), reply.header("set-cookie"), &reply.body],
        [r#"5, 5;w=3600;name="a__set-cookie: b_;w=1_""#, "", "upstream"]
    );
}

#[test]
fn control_characters_reach_no_name_label_or_attribute() {
    let mut command = weir("serve --admin-open --events stdout");
    command.args(["--quota-tiers", "t\u{1b}r=0"]);
    let mut weir = Weir::serve_with(&yearly(1), command);
    weir.http.send("PUT", "/limits/a%0D%0A%22b", json!({"period": 60, "limit": 0}));
    weir.http.send("PUT", "/admin/rate-limit/quota/k/tier", json!({"tier": "t\u{1b}r"}));

    let mut call = request("limits", "limit_id=,client_id=c api_key=k user_id=,tenant_id=");
    call.descriptors[0].entries[0].value = "a\r\n\"b".into();
    call.descriptors[2].entries[0].value = "ann\r\n\0\u{85}\u{fffe}".into();
    call.descriptors[2].entries[1].value = "\t".repeat(5000).into();
    let statuses = weir.client().call(call).unwrap().statuses;
    let names = statuses.iter().filter_map(|status| Some(&*status.current_limit.as_ref()?.name));
    assert_eq!(names.collect::<Vec<_>>(), ["a___b", "t_r"]);

    let [metrics, .., log] = outputs(&mut weir);
    expect_masked(&metrics, &[r#"key1="limit_id_a__\"b""#, r#"key1="tier_t_r""#]);
    expect_masked(&log, &[r#""tierId":"a__\"b""#, r#""tierId":"t_r""#]);
    let identities = |event: &Value| json!([event["userid"], event["tenantid"]]);
    let expected = json!(["ann_____", "_".repeat(256) + "…"]);
    assert_eq!(events(&log).iter().map(identities).collect::<Vec<_>>(), vec![expected; 2]);
}

#[test]
fn with_a_token_set_a_refund_over_json_needs_it_and_is_audited() {
    let call = |http: &Http, is_refund: bool| {
        let entries = json!([{"key": "api_key", "value": KEY}]);
        let descriptor = json!({"entries": entries, "hitsAddend": 3, "isNegativeHits": is_refund});
        let reply =
            http.send("POST", "/json", json!({"domain": "app", "descriptors": [descriptor]}));
        (reply.status, reply.header("x-ratelimit-remaining").to_owned())
    };
    let mut redis = Redis::start();
    let flags = format!(
        "--admin-token ops:secret --store {} {LONG_TIMEOUTS} --on-store-error allow",
        redis.url()
    );
    let weir = Weir::serve(&yearly(1), &flags);
    let holder = weir.http.with("authorization: Bearer secret");
    holder.send("PUT", &format!("/admin/rate-limit/quota/{KEY}/tier"), json!({"tier": "free"}));

    assert_eq!(call(&weir.http, false), (200, "97".into()));
    assert_eq!(call(&weir.http, true).0, 401);
    assert_eq!(call(&weir.http.with("authorization: Bearer wrong"), true).0, 401);
    assert_eq!(call(&weir.http, false), (200, "94".into()));
    assert!(!weir.process.log().contains("refund"));

    assert_eq!(call(&holder, true), (200, "97".into()));
    let line: Value = serde_json::from_str(&weir.process.logged("refund")).unwrap();
    let what = format!("refund in app: 3 to api_key={}", mask("sk-live-", KEY));
    assert_eq!([&line["who"], &line["what"], &line["outcome"]], ["ops", &what, "done"]);
    redis.process.kill();
    assert_eq!(call(&holder, true).0, 200);
    assert!(weir.process.logged(r#""outcome":"unknown""#).contains(&what));

    let operation = &weir.http.get("/openapi.json").json()["paths"]["/json"]["post"];
    assert_eq!(operation["security"], json!([{}, {"token": []}]));
    assert!(operation["responses"]["401"].is_object() && operation["responses"]["403"].is_null());
    assert_eq!(call(&Weir::serve(&yearly(1), "").http, true).0, 200);
}
