//! What `weir envoy` writes, in a real Envoy.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::*;

#[test]
fn envoy_accepts_the_output_for_every_example_and_for_all_at_once() {
    let with_actions = examples().into_iter().filter(|path| !path.contains("envoyproxy"));
    for paths in with_actions.chain([examples().join(" ")]) {
        validate_bootstrap(&output(&mut weir(&format!(
            "envoy {paths} --upstream localhost:8000 --listen [::1]:10000"
        ))));
    }
}

#[test]
fn a_fragment_holds_the_same_parts_and_resources_on_the_default_domain_share_one_call() {
    let generate =
        |flags| serde_yaml_ng::from_str::<Value>(&output(weir(flags).args(examples()))).unwrap();
    let (whole, fragment) = (generate("envoy --upstream a:1"), generate("envoy --fragment"));
    let manager = &whole["static_resources"]["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"];
    assert_eq!(
        fragment["http_filters"].as_array().unwrap()[..],
        [manager["http_filters"][1].clone()]
    );
    assert_eq!(fragment["clusters"][0], whole["static_resources"]["clusters"][1]);
    assert_eq!(fragment["rate_limits"], manager["route_config"]["virtual_hosts"][0]["rate_limits"]);
}

#[test]
fn what_cannot_be_written_is_an_error_that_names_it() {
    let folder = TempDir::new().unwrap();
    let resource = |name, action| {
        format!(
            "---\nkind: RateLimitConfig\nmetadata: {{name: r{name}, annotations: {{weir/domain: d{name}}}}}\nspec: {{raw: {{rateLimits: [{{actions: [{action}: {{}}]}}]}}}}\n"
        )
    };
    let regex = |source| {
        resource(0, "headerValueMatch").replace(
            "{}",
            &format!("{{descriptorValue: v, headers: [{{name: x, regexMatch: '{source}'}}]}}"),
        )
    };
    let beside = |fields: &str| {
        resource(0, "remoteAddress").replace("{actions", &format!("{{{fields}, actions"))
    };
    for (text, cause) in [
        (resource(0, "novel"), r#"a.yaml:4: default.r0: the action "novel" cannot be written"#),
        (resource(0, "cel").replace("{}", "{expression: jwt.sub, key: k}"), "it is agentgateway's"),
        (beside("type: TOKEN"), "`type: TOKEN` would count requests"),
        (beside("hitsAdend: {number: 2}"), "`hitsAdend` may change what the list means"),
        (beside("hitsAddend: {format: '%RESP(x)%'}"), "needs `applyOnStreamDone`"),
        (beside("hitsAddend: {format: '%REQ(a)%%REQ(b)%'}"), "must be one substitution"),
        (beside("hitsAddend: {number: 1000000001}"), "from 0 to 1000000000"),
        (regex("a").replace("regexMatch", "globMatch"), "`globMatch` may change"),
        (resource(0, "remoteAddress").replace("actions", "action"), "`action` may change"),
        (resource(0, "remoteAddress"), "would limit nothing"),
        ("kind: Namespace\nmetadata: {name: a}".into(), "would limit nothing"),
        (yearly(1), "would limit nothing"),
        (throttling("/a", "PSOT"), "did you mean `POST`?"),
        (throttling("/a", "GET").replace("Endpoint:", "Endpont:"), "`targetEndpont` may change"),
        (throttling("/a//b", "GET"), "never applies: Envoy takes `//`"),
        (
            (0..12).map(|name| resource(name, "remoteAddress")).collect(),
            "at most 11 domains, and `d11`",
        ),
        (regex("a{1001}"), "repetition above 1000"),
        (regex("(?x) a"), "a flag other than i, m, s and U"),
        (resource(0, "genericKey"), "`descriptorValue` is missing"),
    ] {
        fs::write(folder.path().join("a.yaml"), text).unwrap();
        let (status, text) = run(weir("envoy --fragment a.yaml").current_dir(&folder));
        assert!(status == 1 && text.contains(cause), "{text}");
    }
}

#[test]
fn weights_sets_and_a_throttling_policy_give_the_right_answers() {
    let paths = "examples/weights.yaml examples/sets.yaml examples/throttling-policy.json";
    let weir = Weir::start(weir(&format!("serve --config {}", paths.replace(' ', " --config "))));
    let envoy = Envoy::generated(paths, weir.grpc_port(), |_| ());
    stay_inside_window(3600);

    expect_hourly_limit(&envoy.http.with("x-partner: acme"), "GET", "/search", 4);
    expect_hourly_limit(&envoy.http, "GET", "/search?q=1", 2);
    expect_hourly_limit(
        &envoy.http.with("x-account: 7").with("x-operation: export"),
        "GET",
        "/",
        2,
    );
    expect_hourly_limit(&envoy.http.with("x-account: 7"), "GET", "/", 6);

    let keyed = envoy.http.with("X-API-KEY: one");
    expect_hourly_limit(&keyed, "POST", "/orders", 3);
    expect_hourly_limit(&envoy.http.with("x-api-key: reseller-9"), "POST", "/orders", 50);
    expect_hourly_limit(&envoy.http.with("x-api-key:"), "POST", "/orders", 3);
    // Those with no key share one counter.
    expect_hourly_limit(&envoy.http, "POST", "/orders", 3);
    for path in [
        "/orders?",
        "/orders?page=2/x",
        "//orders",
        "/a/../orders",
        "/a/%2e%2e/orders",
        "/%6Frders",
    ] {
        assert_eq!(keyed.send("POST", path, "").status, 429, "{path}");
    }
    for (method, path) in
        [("GET", "/orders"), ("POST", "/orders/1"), ("POST", "/ordersx"), ("POST", "/?/orders")]
    {
        assert_eq!(keyed.send(method, path, "").status, 200, "{method} {path}");
    }
}

fn throttling(endpoint: &str, method: &str) -> String {
    format!(
        "operationMetadata: {{targetEndpoint: '{endpoint}', targetEndpointHTTPMethod: {method}}}\n\
         policy: {{type: policy-api-based-throttling, name: p, messageCountForInterval: 2, quotaInterval: ONE_HOUR}}"
    )
}

#[test]
fn a_token_budget_is_enforced() {
    let (weir, envoy) =
        serve_behind_envoy(&fs::read_to_string("examples/token-budget.yaml").unwrap(), "");
    let team = envoy.http.with("x-team: red");
    for calls in [2, 4] {
        assert_eq!(team.get("/").status, 200);
        eventually("the cost is reported", || weir.decisions() == calls);
    }
    assert_eq!(team.get("/").status, 429);
    assert_eq!(envoy.http.with("x-team: blue").get("/").status, 200);
}

#[test]
fn behind_a_load_balancer_each_range_has_its_own_limit() {
    let list = "{actions: [{maskedRemoteAddress: {v4PrefixMaskLen: 24}}]}";
    let (_weir, envoy) =
        serve_behind_envoy(&two_per_hour("masked_remote_address", list), "--trusted-hops 1");
    let statuses = ["192.0.2.1", "192.0.2.2", "203.0.113.1, 192.0.2.3", "203.0.113.1"]
        .map(|from| envoy.http.with(format!("x-forwarded-for: {from}")).get("/").status);
    assert_eq!(statuses, [200, 200, 429, 200]);
}

#[test]
fn an_endpoint_matches_however_its_letters_are_escaped() {
    let (weir, envoy) = serve_behind_envoy(&throttling("/façade/{id}", "GET"), "");
    let paths = ["/fa%C3%A7ade/1", "/fa%c3%a7ade/2", "/f%61%C3%a7ade/3", "/Fa%C3%A7ade/4"];
    assert_eq!(paths.map(|path| envoy.http.get(path).status), [200, 200, 429, 200]);
    for (path, is_limited) in [("/façade/1", true), (paths[1], true), (paths[3], false)] {
        let text =
            output(self::weir(&format!("explain --path {path}")).arg(weir.file("limits.yaml")));
        assert_eq!(!text.contains("not limited"), is_limited, "{text}");
    }
}

#[test]
fn with_weir_away_envoy_fails_open_unless_told_to_deny() {
    for (flag, status) in [("", 200), ("--failure-mode-deny", 500)] {
        let paths = format!("examples/quickstart.yaml {flag}");
        let written: Value =
            serde_yaml_ng::from_str(&output(&mut weir(&format!("envoy --fragment {paths}"))))
                .unwrap();
        let envoy = Envoy::generated(&paths, &free_port().to_string(), |bootstrap| {
            // The harness would have it deny in any case.
            Envoy::manager(bootstrap)["http_filters"][0] = written["http_filters"][0].clone();
        });
        assert_eq!(envoy.http.with("x-user: ann").get("/").status, status);
    }
}

#[test]
fn the_access_log_has_the_default_format_and_then_the_rules_names() {
    let weir = Weir::start(weir("serve --config examples/quickstart.yaml"));
    let envoy = Envoy::generated("examples/quickstart.yaml", weir.grpc_port(), |bootstrap| {
        let setter = serde_json::json!({"name": "set", "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.filters.http.set_metadata.v3.Config",
            "metadata": [{"metadata_namespace": "envoy.filters.http.ratelimit", "value": {"would_deny": ["trial"]}}],
        }});
        Envoy::manager(bootstrap)["http_filters"].as_array_mut().unwrap().insert(0, setter);
    });
    envoy.http.get("/logged");
    let line = envoy.process.logged(r#"] "GET /logged HTTP/1.1" 200 - 0 8 "#);
    let end = "\" denied_by=- would_deny=[\"trial\"]\theader:x-user=-";
    assert!(line.trim_end().ends_with(end), "{line}");
}

#[test]
fn what_envoy_cannot_be_given_is_still_served() {
    let list =
        "{actions: [{headerValueMatch: {descriptorValue: v, headers: [{name: a, globMatch: b}]}}]}";
    let weir = Weir::serve(&two_per_hour("header_match", list), "");
    weir.process.logged("unknown field `globMatch`");
    assert_eq!(weir.client().ask("default.r", "header_match=v"), "OK 1/2");
}

#[test]
fn a_rule_that_is_only_charged_after_the_response_is_warned_of() {
    let (folder, list) = (TempDir::new().unwrap(), "actions: [{remoteAddress: {}}]");
    let late = two_per_hour("remote_address", &format!("{{{list}, applyOnStreamDone: true}}"));
    fs::write(folder.path().join("a.yaml"), late).unwrap();
    let (status, text) =
        run(weir("envoy --fragment examples/token-budget.yaml").arg(folder.path()));
    assert!(status == 0 && text.matches("counts but never denies").count() == 1, "{text}");
}

#[test]
fn a_cel_actions_key_counts_for_dead_rules_and_late_costs() {
    let config = |key| {
        two_per_hour(
            "team",
            &format!("{{type: TOKEN, actions: [{{cel: {{expression: jwt.team, key: {key}}}}}]}}"),
        )
    };
    for (key, status, answer) in [("team", 0, "OVER 0/2"), ("tema", 1, "OK 1/2")] {
        let server = Weir::serve(&config(key), "--count-denied false");
        let (found, text) = run(weir("check --strict").arg(server.file("limits.yaml")));
        assert!(found == status && text.contains("never applies") == (status == 1), "{text}");
        stay_inside_window(3600);
        let mut costly = request("default.r", "team=a");
        costly.hits_addend = 5;
        server.client().call(costly).unwrap();
        assert_eq!(server.client().ask("default.r", "team=a"), answer);
    }
}

/// Runs each `sh` block of the tutorial, and expects the `text` block that follows it.
#[test]
fn the_tutorial_works_as_written() {
    let mut page = fs::read_to_string("docs/tutorial.md").unwrap();
    for port in ["8000", "8080", "8081", "10000"] {
        let whole_number = regex::Regex::new(&format!(r"\b{port}\b")).unwrap();
        page = whole_number.replace_all(&page, free_port().to_string()).into();
    }
    // On a busy machine, Envoy must not give up on a call and let its request through.
    let with_long_timeout =
        page.replace("> envoy.yaml", "| sed 's/timeout: 0.10s/timeout: 20s/' > envoy.yaml");
    assert_ne!(with_long_timeout, page);
    let blocks: Vec<(&str, &str)> = with_long_timeout
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block.split_once('\n').unwrap())
        .collect();
    let script: String = blocks
        .iter()
        .filter(|(language, _)| *language == "sh")
        .map(|(_, commands)| *commands)
        .collect();
    let expected: String = blocks
        .iter()
        .filter(|(language, _)| *language == "text")
        .map(|(_, output)| *output)
        .collect();

    let script = format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}");
    let folder = TempDir::new().unwrap();
    stay_inside_window(3600);
    assert_eq!(output(shell(&script).current_dir(&folder)), expected);
}
