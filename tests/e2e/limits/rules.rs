//! Several limits on one descriptor, address ranges, and who denied.

use std::fs;

use serde_json::{Value, json};

use crate::harness::*;

fn app(descriptors: &str) -> String {
    format!("domain: app\ndescriptors:\n{descriptors}")
        .replace("YEAR", "unit: year, requests_per_unit:")
}

fn on_every_store(config: &str, check: impl Fn(&Weir)) {
    let (redis, cluster) = (Redis::start(), Cluster::start());
    for store in ["memory".into(), redis.url(), cluster.url()] {
        check(&Weir::serve(
            config,
            &format!(
                "--store {store} --dynamic-metadata --response-headers x-ratelimit {LONG_TIMEOUTS}"
            ),
        ));
    }
}

/// The status, what the client is told remains, and the rules that denied or would have.
fn verdict(weir: &Weir, key: &str) -> Value {
    let call =
        json!({"domain": "app", "descriptors": [{"entries": [{"key": key, "value": "ann"}]}]});
    let reply = weir.http.send("POST", "/json", call);
    let (body, metadata) = (reply.json(), &reply.json()["dynamicMetadata"]);
    json!([
        reply.status,
        body["responseHeadersToAdd"][1]["value"],
        metadata["denied_by"],
        metadata["would_deny"]
    ])
}

#[test]
fn every_limit_must_have_room_and_a_trial_shares_the_counter() {
    let config = app("
- {key: both, limits: [{YEAR 9, unit_multiplier: 2}, {YEAR 1, algorithm: token_bucket}]}
- {key: fixed, limits: [{YEAR 1, name: trial, shadow_mode: true}, {YEAR 2, name: live}]}
- key: sliding
  limits: [{YEAR 2, name: live, algorithm: sliding_window}, {YEAR 1, name: trial, algorithm: sliding_window, shadowMode: true}]
- {key: alone, shadow_mode: true, rate_limit: {YEAR 1}}");
    on_every_store(&config, |weir| {
        let calls = |key, count| (0..count).map(|_| verdict(weir, key)).collect::<Value>();
        assert_eq!(
            calls("both", 2),
            json!([[200, "0", null, null], [429, "0", ["both: 1_per_year_burst_1"], null]])
        );
        for key in ["fixed", "sliding"] {
            let expected = json!([
                [200, "1", null, null],
                [200, "0", null, ["trial"]],
                [429, "0", ["live"], ["trial"]]
            ]);
            assert_eq!(calls(key, 3), expected, "{key}");
            let count = |stat, limit| {
                weir.metric(&format!(r#"ratelimit_service_rate_limit_{stat}{{domain="app",key1="{key}",limit="{limit}"}}"#))
            };
            assert_eq!(
                [
                    count("within_limit", "live"),
                    count("over_limit", "live"),
                    count("shadow_mode", "trial")
                ],
                [2, 1, 2]
            );
        }
        assert_eq!(
            calls("alone", 2),
            json!([[200, null, null, null], [200, null, null, ["alone"]]])
        );
    });
}

#[test]
fn turning_a_rate_limit_into_limits_keeps_the_usage_and_quota_mode_weakens_nothing() {
    let weir = Weir::serve(&yearly(3), "--quota-mode");
    assert_eq!(weir.ask("user=ann"), "OK 2/3");
    fs::write(
        weir.file("limits.yaml"),
        app("- {key: user, limits: [{YEAR 50, unit_multiplier: 2}, {YEAR 2}]}"),
    )
    .unwrap();
    eventually("it reloads", || weir.http.get("/rlconfig").body.contains("=50"));
    assert_eq!([weir.ask("user=ann"), weir.ask("user=ann")], ["OK 0/2", "OVER 0/2"]);
}

#[test]
fn an_exact_value_wins_then_the_longest_prefix_then_a_pattern() {
    let config = app("
- {key: ip, value: '1*', rate_limit: {YEAR 10}}
- {key: ip, value_cidr: [10.0.0.0/8, '2001:db8::/32'], rate_limit: {YEAR 20}}
- {key: ip, value_cidr: 10.1.0.0/16, share_threshold: true, rate_limit: {YEAR 30}}
- {key: ip, value: 10.1.0.1, rate_limit: {YEAR 40}}
- {key: ip, valueCidr: [192.0.2.0/24], rate_limit: {unlimited: true}}");
    on_every_store(&config, |weir| {
        for (address, expected) in [
            ("10.1.0.1", "OK 39/40"),
            ("10.1.0.2", "OK 29/30"),
            ("10.1.9.0/24", "OK 28/30"),
            ("10.2.0.1", "OK 19/20"),
            ("::ffff:10.2.0.1", "OK 18/20"),
            ("10.2.0.1:443", "OK 17/20"),
            ("10.2.0.2", "OK 19/20"),
            ("2001:db8::1", "OK 19/20"),
            ("[2001:DB8:0::1]", "OK 18/20"),
            ("11.0.0.1", "OK 9/10"),
            ("192.0.2.7", "OK -"),
        ] {
            assert_eq!(weir.ask(&format!("ip={address}")), expected, "{address}");
        }
        assert_eq!(
            weir.metric(
                r#"ratelimit_service_rate_limit_total_hits{domain="app",key1="ip_192_0_2_0/24"}"#
            ),
            1
        );
    });
}

#[test]
fn in_solos_format_and_in_sets_too() {
    let config = "
kind: RateLimitConfig
metadata: {name: a, annotations: {weir/domain: app}}
spec:
  raw:
    descriptors: [{key: bot, valueRegex: 'crawl.*', shareThreshold: true, rateLimit: {unit: YEAR, requestsPerUnit: 2}}]
    setDescriptors:
    - simpleDescriptors: [{key: ip, valueCidr: [10.0.0.0/8], shareThreshold: true}]
      limits: [{unit: YEAR, requestsPerUnit: 2}, {unit: YEAR, unitMultiplier: 2, requestsPerUnit: 9}]
";
    let weir = Weir::serve(config, "");
    assert_eq!(weir.http.get("/status").json()[0]["warnings"], json!([]));
    assert_eq!(["a", "b"].map(|bot| weir.ask(&format!("bot=crawl-{bot}"))), ["OK 1/2", "OK 0/2"]);
    let in_set = |ip| weir.ask(&format!("generic_key=solo.setDescriptor.uniqueValue,ip={ip}"));
    assert_eq!(
        ["10.0.0.1", "10.0.0.2", "10.0.0.3", "11.0.0.1"].map(in_set),
        ["OK 1/2", "OK 0/2", "OVER 0/2", "OK -"]
    );

    let mut explain = crate::harness::weir(
        "explain --json --descriptor generic_key=solo.setDescriptor.uniqueValue,ip=10.0.0.1",
    );
    let explanation: Value =
        serde_json::from_str(&output(explain.arg(weir.file("limits.yaml")))).unwrap();
    let applying =
        explanation["rules"].as_array().unwrap().iter().filter(|rule| rule["applies"] == true);
    assert!(applying.map(|rule| &rule["limit"]).eq(["2 per year", "9 per 2 years"]));
}

#[test]
fn per_unit_headers_show_the_tightest_live_limit_of_each_period() {
    let config = "
domain: app
descriptors:
- key: user
  limits:
  - {unit: year, requests_per_unit: 2}
  - {unit: year, unit_multiplier: 5, requests_per_unit: 30}
  - {unit: minute, requests_per_unit: 1, shadow_mode: true}
- {key: org, rate_limit: {unit: year, requests_per_unit: 100}}
";
    let headers = |flags: &str, calls| {
        let mut command = weir(&format!("serve {flags}"));
        command.env("LIMIT_PER_UNIT_HEADERS_ENABLED", "true");
        let server = Weir::serve_with(config, command);
        let mut lines = Vec::new();
        for _ in 0..calls {
            let response = server.client().call(request("app", "org=o user=ann other=x")).unwrap();
            let headers = response.response_headers_to_add.iter();
            lines = headers.map(|header| format!("{}: {}", header.key, header.value)).collect();
        }
        assert!(!server.process.log().contains("does not honour"));
        lines
    };
    let allowed = [
        "RateLimit-Limit-Years: 2",
        "RateLimit-Remaining-Years: 1",
        "RateLimit-Limit-5Years: 30",
        "RateLimit-Remaining-5Years: 29",
    ];
    assert_eq!(headers("", 1), allowed);
    assert_eq!(headers("", 3)[1], "RateLimit-Remaining-Years: 0");
    assert_eq!(headers("--response-headers ratelimit", 1)[3..], allowed);
    assert!(headers("--shadow", 1).is_empty());
}
