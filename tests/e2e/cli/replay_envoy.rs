//! A replay of a real Envoy's log denies what that Envoy denied.

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use crate::harness::replay::{ReplayFolder, config};
use crate::harness::*;

const RULES: &str = "
domain: edge
descriptors:
  - key: route
    value: login
    descriptors: [{key: remote_address, rate_limit: {name: login, unit: year, requests_per_unit: 4}}]
  - key: route
    value: api
    descriptors: [{key: agent, rate_limit: {name: api, unit: year, requests_per_unit: 7, algorithm: token_bucket}}]
  - {key: remote_address, rate_limit: {name: address, unit: year, requests_per_unit: 15}}
  - {key: range, value: inside, rate_limit: {name: range, unit: year, requests_per_unit: 12}}
";

const ROUTES: &str = r#"
resources:
  - "@type": type.googleapis.com/envoy.config.route.v3.RouteConfiguration
    name: edge
    virtual_hosts:
      - name: shop
        domains: [shop.test, "*.shop.test"]
        rate_limits: [{actions: [{remote_address: {}}]}]
        routes:
          - match: {path: /old}
            redirect: {path_redirect: /}
          - match: {path: /health}
            direct_response: {status: 200}
          - match: {path_separated_prefix: /login, headers: [{name: ":method", string_match: {exact: POST}}]}
            route:
              cluster: upstream
              rate_limits: [{actions: [{generic_key: {descriptor_key: route, descriptor_value: login}}, {remote_address: {}}]}]
          - match: {prefix: /}
            route: {cluster: upstream}
      - name: api
        domains: [api.test]
        routes:
          - match: {safe_regex: {regex: "/items/[0-9]+"}}
            route: {cluster: upstream}
            typed_per_filter_config:
              envoy.filters.http.ratelimit:
                "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                rate_limits:
                  - actions:
                      - generic_key: {descriptor_key: route, descriptor_value: api}
                      - request_headers: {header_name: user-agent, descriptor_key: agent}
                  - actions:
                      - remote_address_match:
                          descriptor_key: range
                          descriptor_value: inside
                          address_matcher: {ranges: [{address_prefix: 192.0.2.0, prefix_len: 31}]}
          - match: {prefix: /login}
            route: {cluster: upstream}
"#;

/// Returns how many lines of Envoy's log name each rule as the cause of a denial.
fn denials_in(log: &str, rules: &[&str]) -> BTreeMap<String, u64> {
    let verdicts =
        || log.lines().filter_map(|line| line.split_once("denied_by=")?.1.split_once(" would"));
    let count = |rule: &str| verdicts().filter(|(names, _)| names.contains(rule)).count() as u64;
    rules.iter().map(|rule| (rule.to_string(), count(rule))).collect()
}

fn denials_of(report: &Value) -> BTreeMap<String, u64> {
    let rules = report["rules"].as_array().unwrap().iter().filter(|rule| rule["judged"] == true);
    rules
        .map(|rule| (rule["rule"].as_str().unwrap().into(), rule["denied"].as_u64().unwrap()))
        .collect()
}

fn whole_log(envoy: &Envoy, requests: usize) -> String {
    eventually("Envoy flushes its log", || {
        envoy.process.log().matches("would_deny=").count() == requests
    });
    envoy.process.log().split_inclusive('\n').filter(|line| line.contains("would_deny=")).collect()
}

#[test]
fn envoys_log_and_config_dump_give_exactly_its_denials() {
    stay_inside_window(86_400);
    let folder = ReplayFolder::new("");
    folder.write("limits.yaml", RULES).write("routes.yaml", ROUTES);
    let server = Weir::serve(RULES, &format!("--dynamic-metadata {LONG_TIMEOUTS}"));
    let (envoy, dump) = Envoy::with_dump(server.grpc_port(), |bootstrap| {
        let manager = Envoy::manager(bootstrap);
        let source = json!({"path_config_source": {"path": folder.0.path().join("routes.yaml")}});
        manager.as_object_mut().unwrap().remove("route_config");
        manager["rds"] = json!({"route_config_name": "edge", "config_source": source});
        manager["xff_num_trusted_hops"] = 1.into();
        manager["http_filters"][0]["typed_config"]["domain"] = "edge".into();
    });

    let (mut random, mut denied) = (fastrand::Rng::with_seed(1), 0);
    let mut pick = |all: &[&'static str]| all[random.usize(..all.len())];
    for _ in 0..400 {
        let http = envoy.http.for_host(pick(&[
            "shop.test",
            "WWW.shop.test",
            "api.test",
            "api.test",
            "other.test",
        ]));
        let http = http.with(format!("x-forwarded-for: 192.0.2.{}", pick(&["0", "1", "2", "3"])));
        let path = pick(&[
            "/",
            "/old",
            "/health",
            "/login",
            "//login/a?b",
            "/login2",
            "/items/7",
            "/items/1?a",
        ]);
        let http = http.with(format!("user-agent: {}", pick(&["curl", "bot"])));
        denied += u64::from(http.send(pick(&["GET", "POST"]), path, "").status == 429);
    }
    let log = whole_log(&envoy, 400);
    folder.write("envoy.log", &log).write("dump.json", dump);

    let report = folder.json("--log envoy.log --envoy-config dump.json");
    assert_eq!(json!([report["requests"], report["denied"]]), json!([400, denied]), "{report}");
    let expected = denials_in(&log, &["login", "api", "address", "range"]);
    assert!(expected.values().all(|count| *count > 0), "{expected:?}");
    assert_eq!(denials_of(&report), expected);
    assert_eq!(json!([report["warnings"], report["assumptions"]]), json!([[], []]));
    let check =
        run(weir("check limits.yaml --strict --envoy-config dump.json").current_dir(&folder.0));
    assert_eq!(check.0, 0, "{}", check.1);
}

#[test]
fn the_log_that_weir_envoy_configures_is_enough_and_has_no_secret() {
    let header =
        |name, key| format!("{{requestHeaders: {{headerName: {name}, descriptorKey: {key}}}}}");
    let rule = |key, amount| {
        format!(
            "{{key: {key}, rateLimit: {{name: by-{key}, unit: YEAR, requestsPerUnit: {amount}}}}}"
        )
    };
    let (key, team) = (header("x-key", "api_key"), header("x-team", "team"));
    let raw = format!(
        "descriptors: [{}, {}, {}, {}],
         rateLimits: [{{actions: [{key}]}}, {{actions: [{}]}}, {{actions: [{{remoteAddress: {{}}}}]}},
           {{actions: [{team}], hitsAddend: {{number: 0}}}},
           {{actions: [{team}], hitsAddend: {{format: '%RESP(x-tokens)%'}}, applyOnStreamDone: true}}]",
        rule("api_key", 3),
        rule("user", 4),
        rule("remote_address", 1000),
        rule("team", 100),
        header("x-user", "user"),
    );
    stay_inside_window(86_400);
    let server = Weir::serve(&config(&raw), &format!("--dynamic-metadata {LONG_TIMEOUTS}"));
    let limits = server.file("limits.yaml").display().to_string();
    validate_bootstrap(&output(&mut weir(&format!("envoy {limits} --upstream 127.0.0.1:1"))));
    let envoy = Envoy::generated(&limits, server.grpc_port(), |_| {});
    let headers = [
        "x-key: sk-live-hunter2-1",
        "x-key: sk-live-hunter2-2",
        "x-user: a \"b\" c=d",
        "x-team: red",
    ];
    for (sent, header) in headers.iter().cycle().take(24).enumerate() {
        envoy.http.with(header).get("/");
        // The log must put a late cost before the next request, as Weir had it.
        if header.starts_with("x-team") {
            whole_log(&envoy, sent + 1);
        }
    }
    let log = whole_log(&envoy, 24);
    assert!(!envoy.process.log().contains("hunter2"), "{log}");

    let folder = ReplayFolder::new(&raw);
    let report = folder.write("envoy.log", &log).json("--log envoy.log");
    let expected = denials_in(&log, &["by-api_key", "by-user", "by-remote_address", "by-team"]);
    assert_eq!(expected.values().collect::<Vec<_>>(), [&6, &0, &4, &2]);
    assert_eq!((denials_of(&report), &report["warnings"]), (expected, &json!([])), "{report}");

    let tests_value =
        fs::read_to_string(&limits).unwrap().replace("key: api_key,", "key: api_key, value: vip,");
    folder.write("limits.yaml", tests_value).expect(
        "--log envoy.log",
        0,
        "only hashes of `api_key`",
    );
}
