//! `--envoy-config`, for `check`, `explain` and `replay`, on what a real Envoy cannot show.

use serde_json::{Value, json};

use crate::harness::replay::{ReplayFolder, envoy_line, json_line};
use crate::harness::*;

const RULES: &str = "domain: edge
descriptors: [{key: user_id, rate_limit: {unit: minute, requests_per_unit: 0}}]";
const FILTERS: &str = "type.googleapis.com/envoy.extensions.filters";

fn actions(key: &str) -> Value {
    json!([{"actions": [{"request_headers": {"header_name": "user-agent", "descriptor_key": key}}]}])
}

/// A listener that limits `/` on every host, as `change` leaves its connection manager.
fn listener(port: u16, change: impl FnOnce(&mut Value)) -> Value {
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "app", "rate_limits": actions("user_id")}});
    let mut manager = json!({
        "@type": format!("{FILTERS}.network.http_connection_manager.v3.HttpConnectionManager"),
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [{"name": "limit", "typed_config": {
            "@type": format!("{FILTERS}.http.ratelimit.v3.RateLimit"),
            "domain": "edge",
            "rate_limit_service": {"grpc_service": {"envoy_grpc": {"cluster_name": "weir"}}},
        }}],
    });
    change(&mut manager);
    let address = json!({"socket_address": {"port_value": port}});
    json!({"name": format!("port-{port}"), "address": address, "filter_chains": [{"filters": [{"typed_config": manager}]}]})
}

fn folder(listeners: &[Value]) -> ReplayFolder {
    let clusters = json!([
        {"name": "weir", "connect_timeout": "1s", "http2_protocol_options": {}},
        {"name": "plain", "connect_timeout": "1s"},
    ]);
    let bootstrap = json!({"static_resources": {"listeners": listeners, "clusters": clusters}});
    let folder = ReplayFolder::new("");
    folder.write("limits.yaml", RULES).write("envoy.json", format!("{bootstrap:#}"));
    folder.write("a", envoy_line(0, "192.0.2.1"));
    folder
}

#[track_caller]
fn expect(folder: &ReplayFolder, command: &str, status: i32, part: &str) -> String {
    let (code, text) =
        run(weir(&format!("{command} --envoy-config envoy.json")).current_dir(&folder.0));
    assert!(code == status && text.contains(part), "{command}: {code}, without {part:?}:\n{text}");
    text
}

fn routes(manager: &mut Value) -> &mut Vec<Value> {
    manager["route_config"]["virtual_hosts"][0]["routes"].as_array_mut().unwrap()
}

fn filter(manager: &mut Value) -> &mut Value {
    &mut manager["http_filters"][0]["typed_config"]
}

type Change = fn(&mut Value);

#[test]
fn check_says_what_keeps_the_two_sides_apart() {
    expect(
        &folder(&[listener(80, |_| {})]),
        "check --strict .",
        0,
        "ACCEPTED  envoy.json  EnvoyConfig",
    );
    let cases: [(Change, &str); 10] = [
        (
            |one| filter(one)["domain"] = "Edge".into(),
            "`Edge`, which has no rules; the rules spell it `edge`",
        ),
        (
            |one| routes(one)[0]["route"]["rate_limits"] = actions("userId"),
            "limits.yaml:2 spells a key differently",
        ),
        (|one| one["http_filters"] = json!([]), "the listener `port-80` has no rate limit filter"),
        (|one| filter(one)["stage"] = 1.into(), "no rate limit filter has the stage 0"),
        (|one| filter(one)["rate_limits"] = actions("user_id"), "has `rate_limits` of its own"),
        (
            |one| filter(one)["filter_enabled"] = json!({"default_value": {}}),
            "so it limits nothing",
        ),
        (
            |one| {
                filter(one)["rate_limit_service"]["grpc_service"]["envoy_grpc"]["cluster_name"] =
                    "plain".into()
            },
            "`plain` does not use HTTP/2",
        ),
        (
            |one| {
                filter(one)["rate_limit_service"]["grpc_service"]["envoy_grpc"]["cluster_name"] =
                    "gone".into()
            },
            "there is no cluster `gone`",
        ),
        (
            |one| routes(one)[0]["route"]["rate_limits"][0]["hits_addend"] = json!({"number": 2}),
            "ignores `hits_addend`",
        ),
        (
            |one| {
                let kind = format!("{FILTERS}.http.ratelimit.v3.RateLimitPerRoute");
                routes(one)[0]["typed_per_filter_config"] =
                    json!({"limits": {"@type": kind, "rate_limits": actions("a")}});
            },
            "no filter has the name `limits`",
        ),
    ];
    for (change, part) in cases {
        expect(&folder(&[listener(80, change)]), "check --strict limits.yaml", 1, part);
    }
    expect(&folder(&[]), "check limits.yaml", 1, "it has no HTTP listener");
    let (status, text) = run(weir("check envoy.json").current_dir(&folder(&[]).0));
    assert!(status == 1 && text.contains("with --envoy-config"), "{text}");
}

#[test]
fn what_weir_cannot_model_is_not_judged_and_never_unlimited() {
    fn first(manager: &mut Value, condition: Value) {
        let mut route = json!({"match": condition, "route": {"cluster": "app"}});
        route["match"]["prefix"] = "/".into();
        routes(manager).insert(0, route);
    }
    let cases: [(Change, &str); 8] = [
        (
            |one| first(one, json!({"runtime_fraction": {"default_value": {"numerator": 5}}})),
            "`runtime_fraction`",
        ),
        (|one| first(one, json!({"dynamic_metadata": [{}]})), "`dynamic_metadata`"),
        (
            |one| first(one, json!({"headers": [{"name": "a", "string_match": {"custom": {}}}]})),
            "`headers`",
        ),
        (|one| one["route_config"]["virtual_hosts"][0]["matcher"] = json!({}), "a matcher chooses"),
        (
            |one| filter(one)["filter_enforced"] = json!({"default_value": {"numerator": 5}}),
            "`filter_enforced`",
        ),
        (
            |one| {
                (one["route_config"], one["rds"]) = (Value::Null, json!({"route_config_name": "r"}))
            },
            "the routes `r` are not in the file",
        ),
        (
            |one| {
                let action = json!({"extension": {"typed_config": {"descriptor_key": "user_id", "text": "request.id"}}});
                routes(one)[0]["route"]["rate_limits"][0]["actions"][0] = action;
            },
            "CEL",
        ),
        (
            |one| routes(one)[0]["route"]["rate_limits"][0]["actions"][0] = json!({"novel": {}}),
            "`novel`",
        ),
    ];
    for (change, cause) in cases {
        let folder = folder(&[listener(80, change)]);
        let text = expect(&folder, "explain limits.yaml -H user-agent:a", 0, cause);
        assert!(!text.contains("not limited"), "{text}");
        let rule = &folder.json("--log a --envoy-config envoy.json")["rules"][0];
        assert!(rule["judged"] == false && rule["reason"].to_string().contains(cause), "{rule}");
    }

    let lua = |one: &mut Value| {
        let lua = json!({"name": "script", "typed_config": {"@type": format!("{FILTERS}.http.lua.v3.Lua")}});
        one["http_filters"].as_array_mut().unwrap().insert(0, lua);
    };
    let text = expect(
        &folder(&[listener(80, lua)]),
        "explain limits.yaml",
        0,
        "unless the filter `script` adds it",
    );
    assert!(!text.contains("not limited"), "{text}");
}

#[test]
fn a_route_that_the_log_cannot_tell_matters_only_if_its_limits_differ() {
    let with_canary = |limits: Value| {
        folder(&[listener(80, |manager| {
            let test = json!({"prefix": "/", "headers": [{"name": "x-canary"}]});
            routes(manager).insert(
                0,
                json!({"match": test, "route": {"cluster": "new", "rate_limits": limits}}),
            );
        })])
    };
    expect(&with_canary(actions("user_id")), "replay limits.yaml --log a", 0, "would deny 1");
    let folder = with_canary(json!([]));
    expect(&folder, "replay limits.yaml --log a", 0, "the header x-canary, which the log lacks");
    let line = |canary| json_line(0, json!({"user_agent": "a", "x-canary": canary}));
    folder.write("a", line("-") + &line("yes"));
    expect(&folder, "replay limits.yaml --log a", 0, "would deny 1 (50.00%)");
}

#[test]
fn the_request_or_a_flag_picks_the_listener() {
    let free = || listener(81, |manager| manager["http_filters"] = json!([]));
    let both = folder(&[listener(80, |_| {}), free()]);
    let explain = "explain limits.yaml -H user-agent:a -H host:shop.test";
    expect(&both, explain, 0, "give --listener");
    expect(&both, &format!("{explain} --listener 80"), 0, "reaches user_id");
    expect(&both, &format!("{explain} --listener port-81"), 0, "not limited");
    expect(&both, &format!("{explain} --listener 82"), 1, "there are port-80, port-81");
    let line = |port| {
        json_line(
            0,
            json!({"user_agent": "a", "downstream_local_address": format!("[::1]:{port}")}),
        )
    };
    both.write("a", line(80) + &line(81));
    for flags in ["", "--listener 80"] {
        expect(&both, &format!("replay limits.yaml --log a {flags}"), 0, "would deny 1 (50.00%)");
    }

    let (mut named, mut other) = (listener(80, |_| {}), free());
    named["filter_chains"][0]["filter_chain_match"] = json!({"server_names": ["*.test"]});
    other["filter_chains"][0]["filter_chain_match"] = json!({"server_names": ["other.test"]});
    named["filter_chains"].as_array_mut().unwrap().push(other["filter_chains"][0].take());
    let by_name = folder(&[named]);
    expect(&by_name, explain, 0, "reaches user_id");
    expect(&by_name, "explain limits.yaml -H host:other.test", 0, "not limited");
    expect(&by_name, "explain limits.yaml", 0, "give the request a `host` header");
    expect(&by_name, "replay limits.yaml --log a", 0, "has no route for 1 request");

    let (mut inbound, mut outbound) = (listener(80, |_| {}), free());
    (inbound["traffic_direction"], outbound["traffic_direction"]) =
        ("INBOUND".into(), "OUTBOUND".into());
    let line = |cluster| {
        json_line(0, json!({"user_agent": "a", "upstream_cluster": cluster, "upstream_host": "a"}))
    };
    for listeners in [&[inbound.clone(), outbound][..], &[inbound]] {
        let sidecar = folder(listeners);
        sidecar.write("a", line("inbound|80||") + &line("outbound|80||db"));
        let report = sidecar.json("--log a --envoy-config envoy.json");
        assert_eq!(json!([report["denied"], report["warnings"]]), json!([1, []]));
    }
}

#[test]
fn a_request_that_an_earlier_filter_refused_is_not_counted() {
    let folder = folder(&[listener(80, |manager| {
        let jwt = json!({"name": "jwt", "typed_config": {"@type": format!("{FILTERS}.http.jwt_authn.v3.JwtAuthentication")}});
        manager["http_filters"].as_array_mut().unwrap().insert(0, jwt);
    })]);
    let by_upstream = envoy_line(0, "192.0.2.1").replace(" 200 ", " 401 ");
    folder.write("a", by_upstream.replace("192.0.2.9:80", "-") + &by_upstream);
    expect(&folder, "replay limits.yaml --log a", 0, "would deny 1 (50.00%)");
}

#[test]
fn no_command_prints_a_secret_of_the_dump() {
    let folder = folder(&[listener(80, |manager| {
        let test = json!({"name": "authorization", "string_match": {"exact": "Bearer hunter2"}});
        routes(manager)[0]["route"]["rate_limits"] = json!([
            {"actions": [{"header_value_match": {"descriptor_value": "v", "headers": [test]}}]},
            {"actions": [{"header_value_match": {"descriptor_value": "v", "headers": [{"name": "a", "safe_regex_match": {"regex": "hunter2("}}]}}]},
            {"actions": [{"generic_key": {"descriptor_key": "api_key", "descriptor_value": "hunter2"}}]},
            {"actions": [{"generic_key": "hunter2"}], "hunter2": null},
        ]);
    })]);
    let broken =
        ["{\"static_resources\": \"hunter2", "filter_chains: hunter2", "a: b\nhunter2: [}"];
    for replacement in [None].into_iter().chain(broken.map(Some)) {
        if let Some(text) = replacement {
            folder.write("envoy.json", text);
        }
        for command in [
            "check",
            "check --json",
            "explain -H authorization:a",
            "explain --json",
            "replay --log a --json",
        ] {
            let (_, text) = run(weir(&format!("{command} limits.yaml --envoy-config envoy.json"))
                .current_dir(&folder.0));
            assert!(text.contains("envoy.json") && !text.contains("hunter2"), "{text}");
        }
    }
}
