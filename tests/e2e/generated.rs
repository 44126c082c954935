//! What `weir envoy` writes, in a real Envoy.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use crate::cli::{examples, run};
use crate::envoy::expect_hourly_limit;
use crate::harness::*;

#[track_caller]
pub fn validate(bootstrap: &str) {
    let (status, log) = run(tool("envoy").args(["--mode", "validate", "--config-yaml", bootstrap]));
    assert!(status == 0 && !log.to_lowercase().contains("deprecated"), "{log}\n{bootstrap}");
}

#[test]
fn envoy_accepts_the_output_for_every_example_and_for_all_at_once() {
    for paths in examples().into_iter().chain([examples().join(" ")]) {
        validate(&output(&mut weir(&format!(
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
        [manager["http_filters"][0].clone()]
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
    for (text, cause) in [
        (resource(0, "cel"), r#"a.yaml:4: default.r0: the action "cel" cannot be written"#),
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

/// Runs each `sh` block of the tutorial, and expects the `text` block that follows it.
#[test]
fn the_tutorial_works_as_written() {
    let mut page = fs::read_to_string("docs/tutorial.md").unwrap();
    for port in ["8000", "8080", "8081", "10000"] {
        page = page.replace(port, &free_port().to_string());
    }
    let blocks: Vec<(&str, &str)> =
        page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()).collect();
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
