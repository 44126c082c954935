//! A real Envoy, with the example bootstrap, in front of a real upstream.

use crate::harness::*;

fn start() -> (Weir, Envoy) {
    let weir = Weir::start(weir(
        "serve --config examples/per-client.yaml --config examples/weights.yaml --config examples/sets.yaml",
    ));
    let envoy = Envoy::example(&weir, |_| ());
    stay_inside_window(3600);
    (weir, envoy)
}

#[test]
fn a_tree_limits_each_client_whatever_bytes_its_header_holds() {
    let (_weir, envoy) = start();
    let free = envoy.http.with("x-plan: free");
    let huge = "x".repeat(55_000);
    for client in
        [&b"ann"[..], b"caf\xe9", b"caf\xe8", b"", huge.as_bytes(), (huge.clone() + "y").as_bytes()]
    {
        expect_hourly_limit(&free.with([b"x-client: ", client].concat()), "GET", "/", 5);
    }
    assert_eq!(
        envoy
            .http
            .with("x-plan: paid")
            .with("x-client: ann")
            .get("/")
            .header("x-ratelimit-remaining"),
        "999"
    );
    assert_eq!(free.get("/").body, "upstream");
}

#[test]
fn a_trace_header_is_no_way_round_a_limit() {
    let weir = Weir::start(weir("serve --config examples/per-client.yaml"));
    let envoy = Envoy::example(&weir, Envoy::with_tracing);
    stay_inside_window(3600);
    let traced = envoy
        .http
        .with("x-plan: free")
        .with("traceparent: 00-0102030405060708090a0b0c0d0e0f10-0102030405060708-01");
    let (long, many) = (format!("a={}", "b".repeat(55_000)), "a=b,".repeat(13_000));
    for (client, state) in [long.as_bytes(), many.as_bytes(), b"a=\xe9\t\xff"].iter().enumerate() {
        let client = traced.with(format!("x-client: {client}"));
        expect_hourly_limit(&client.with([b"tracestate: ", *state].concat()), "GET", "/", 5);
    }
}

#[test]
fn a_heavier_rule_applies_and_the_lighter_is_not_counted() {
    let (_weir, envoy) = start();
    expect_hourly_limit(&envoy.http.with("x-partner: acme"), "GET", "/search", 4);
    expect_hourly_limit(&envoy.http, "GET", "/search", 2);
}

#[test]
fn the_first_matching_set_rule_applies() {
    let (_weir, envoy) = start();
    let account = envoy.http.with("x-account: 7").with("x-region: eu");
    expect_hourly_limit(&account.with("x-operation: export"), "GET", "/", 2);
    expect_hourly_limit(&account, "GET", "/", 6);
    assert_eq!(envoy.http.with("x-region: eu").get("/").header("x-ratelimit-remaining"), "4987");
}

#[test]
fn a_unit_multiplier_reaches_envoys_header() {
    let config = std::fs::read_to_string("examples/per-client.yaml")
        .unwrap()
        .replace("unit: HOUR", "unit: MINUTE\n              unitMultiplier: 2");
    let weir = Weir::serve(&config, "");
    let envoy = Envoy::example(&weir, |_| ());
    assert_eq!(
        envoy.http.with("x-plan: free").with("x-client: a").get("/").header("x-ratelimit-limit"),
        "5, 5;w=120"
    );
}
