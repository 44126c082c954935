//! `--envoy-config`, for `check`, `explain`, `replay` and `test`, on what a real Envoy cannot show.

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

/// Returns an HTTP filter of this kind, such as `lua.v3.Lua`, which is also its name.
fn http_filter(kind: &str) -> Value {
    json!({"name": kind, "typed_config": {"@type": format!("{FILTERS}.http.{kind}")}})
}

fn http_filters(manager: &mut Value) -> &mut Vec<Value> {
    manager["http_filters"].as_array_mut().unwrap()
}

fn use_rds(manager: &mut Value) {
    (manager["route_config"], manager["rds"]) = (Value::Null, json!({"route_config_name": "r"}));
}

/// Runs `weir test` on one step.
#[track_caller]
fn expect_step(folder: &ReplayFolder, step: &str, status: i32, part: &str) {
    let head = "apiVersion: weir/v1\nkind: RateLimitTest\nmetadata: {name: one}";
    folder.write("test.yaml", format!("{head}\nsteps: [{{{step}}}]"));
    expect(folder, "test limits.yaml test.yaml", status, part);
}

const UNMATCHED: &str = "request: {headers: {user-agent: a}}, expect: {unmatched: true}";
const DENIED: &str = "request: {headers: {user-agent: a}}, expect: {denied: 1}";
const JWT: &str = "jwt_authn.v3.JwtAuthentication";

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
    let cases: [(Change, &str); 11] = [
        (
            |one| {
                let discovery = json!({"type_urls": [filter(one)["@type"]]});
                one["http_filters"] = json!([{"name": "istio.a", "config_discovery": discovery}]);
            },
            "comes by discovery",
        ),
        (
            |one| {
                use_rds(one);
                one["http_filters"][0]["disabled"] = true.into();
            },
            "the routes `r` are not in the file",
        ),
        (
            |one| {
                let kind =
                    "type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher";
                let inner = one["http_filters"][0].take();
                one["http_filters"] = json!([{"name": "outer", "typed_config": {"@type": kind}}]);
                let matcher =
                    json!({"on_no_match": {"action": {"typed_config": {"typed_config": inner}}}});
                routes(one)[0]["typed_per_filter_config"] =
                    json!({"outer": {"@type": format!("{kind}PerRoute"), "xds_matcher": matcher}});
            },
            "a matcher decides",
        ),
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
        (use_rds, "the routes `r` are not in the file"),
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
        assert!(!text.contains("not limited") && !text.contains("never run"), "{text}");
        expect_step(&folder, UNMATCHED, 1, "cannot be judged");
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
    let part = "Route\n  no listener that serves this host has rate limits\n\n";
    expect(&by_name, "explain limits.yaml -H host:other.test", 0, part);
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
fn a_request_that_a_later_filter_refused_is_counted() {
    let istios = json!({"name": "istio.stats", "typed_config": {"@type": "type.googleapis.com/stats.PluginConfig"}});
    let mut hashes = http_filter("lua.v3.Lua");
    hashes["name"] = "weir.hashes".into();
    let around = |earlier: &Value, method: &str| {
        let folder = folder(&[listener(80, |manager| {
            http_filters(manager).insert(0, earlier.clone());
            http_filters(manager).push(http_filter(JWT));
        })]);
        let served = envoy_line(0, "192.0.2.1");
        let refused = served.replace(" 200 ", " 401 ").replace("192.0.2.9:80", "-");
        folder.write("a", refused.replace("GET", method) + &served);
        let report = folder.json("--log a --envoy-config envoy.json");
        (report["denied"].clone(), report["rules"][0]["reason"].to_string())
    };
    let cors = http_filter("cors.v3.Cors");
    for earlier in [&istios, &hashes, &cors, &http_filter("fault.v3.HTTPFault")] {
        assert_eq!(around(earlier, "GET"), (json!(2), "null".into()), "{earlier}");
    }
    for (earlier, method) in [(&http_filter("rbac.v3.RBAC"), "GET"), (&cors, "OPTIONS")] {
        let (denied, reason) = around(earlier, method);
        assert!(
            denied == 1 && reason.contains("1 request may have matched it: Envoy answered"),
            "{reason}"
        );
    }
}

#[test]
fn a_request_that_meets_no_limit_counts_as_allowed() {
    let folder = folder(&[listener(80, |_| {})]);
    let served = envoy_line(0, "192.0.2.1");
    folder.write("a", served.replace(" 200 - ", " 404 NR ") + &served);
    let report = folder.json("--log a --envoy-config envoy.json");
    let figures = json!([report["requests"], report["allowed"], report["rules"][0]["hits"]]);
    assert_eq!(figures, json!([2, 1, 1]));
}

#[test]
fn a_header_that_envoy_changes_before_the_log_is_not_trusted() {
    let removal = |name| ("request_headers_to_remove", json!([name]));
    let addition =
        ("request_headers_to_add", json!([{"header": {"key": "user-agent", "value": "b"}}]));
    let changing = |level: &str, (field, value): &(&str, Value)| {
        folder(&[listener(80, |manager| {
            routes(manager)[0]["route"]["weighted_clusters"] = json!({"clusters": [{}]});
            routes(manager).push(
                json!({"match": {"prefix": "/", "headers": [{"name": "x-plan"}]}, "route": {}}),
            );
            manager["route_config"].pointer_mut(level).unwrap()[field] = value.clone();
        })])
    };
    let route = "/virtual_hosts/0/routes/0";
    for level in
        ["", "/virtual_hosts/0", route, &format!("{route}/route/weighted_clusters/clusters/0")]
    {
        for change in [&removal("User-Agent"), &addition] {
            let folder = changing(level, change);
            let rule = &folder.json("--log a --envoy-config envoy.json")["rules"][0];
            let has_reason = rule["reason"].to_string().contains("removes the header user-agent");
            assert!(rule["judged"] == false && has_reason, "{level}: {rule}");
            expect_step(&folder, DENIED, 0, "1 passed");
        }
    }
    let report = changing(route, &removal("x-other")).json("--log a --envoy-config envoy.json");
    assert_eq!(json!([report["denied"], report["warnings"]]), json!([1, []]));
    for name in ["x-plan", "x-forwarded-for"] {
        let part = format!("removes the header {name} before the log is written, so");
        expect(&changing(route, &removal(name)), "replay limits.yaml --log a", 0, &part);
    }
}

#[test]
fn a_rewritten_path_is_warned_of_unless_the_log_has_the_original() {
    let folder = folder(&[listener(80, |manager| {
        routes(manager)[0]["match"]["prefix"] = "/api/".into();
        routes(manager)[0]["route"]["prefix_rewrite"] = "/".into();
    })]);
    folder.write("a", json_line(0, json!({"user_agent": "a", "path": "/"})));
    expect(&folder, "replay limits.yaml --log a", 0, "rewrites the path");
    let logged = |name: &str| json_line(0, json!({"user_agent": "a", "path": "/", name: "/api/"}));
    let text = envoy_line(0, "192.0.2.1").replace("GET /", "GET /api/");
    for line in [logged("original_path"), logged("x-envoy-original-path"), text] {
        let report = folder.write("a", &line).json("--log a --envoy-config envoy.json");
        assert_eq!(json!([report["denied"], report["warnings"]]), json!([1, []]), "{line}");
    }
}

#[test]
fn a_fraction_whose_key_a_static_layer_sets_is_not_judged() {
    fn fraction(percent: u32) -> Value {
        json!({"default_value": {"numerator": percent}, "runtime_key": "edge.share"})
    }
    let cases: [(Change, &str); 4] = [
        (|one| filter(one)["filter_enforced"] = fraction(100), DENIED),
        (|one| filter(one)["filter_enabled"] = fraction(0), UNMATCHED),
        (|one| routes(one)[0]["match"]["runtime_fraction"] = fraction(100), DENIED),
        (|one| routes(one)[0]["match"]["runtime_fraction"] = fraction(0), UNMATCHED),
    ];
    for (change, step) in cases {
        let folder = folder(&[]);
        for (values, status, part) in [
            (json!({"edge": {"other": 50}}), 0, "1 passed"),
            (json!({"edge": {"share": 50}}), 1, "cannot be judged"),
            (json!({"edge.share": {"numerator": 50}}), 1, "cannot be judged"),
        ] {
            let runtime = json!({"layered_runtime": {"layers": [{"static_layer": values}]}});
            folder.write("envoy.json", json!([listener(80, change), runtime]).to_string());
            expect_step(&folder, step, status, part);
        }
    }
}

#[test]
fn a_bootstrap_that_lacks_its_discovered_listeners_is_refused() {
    let stats = listener(15090, |manager| manager["http_filters"] = json!([]));
    let bootstrap = json!({"static_resources": {"listeners": [stats]}, "dynamic_resources": {"lds_config": {}}});
    let folder = folder(&[]);
    for file in [bootstrap.clone(), json!([bootstrap, {"static_listeners": [{"listener": stats}]}])]
    {
        folder.write("envoy.json", file.to_string());
        expect(&folder, "explain limits.yaml", 1, "give the whole of its /config_dump");
    }
    expect(&folder, "explain limits.yaml --listener 15090", 0, "not limited");
    folder.write("lds.json", json!({"resources": [listener(80, |_| {})]}).to_string());
    expect(&folder, "explain limits.yaml --envoy-config lds.json", 0, "give --listener");
}

#[test]
fn a_filter_is_known_by_its_type_before_its_name() {
    let named = listener(80, |one| one["http_filters"][0]["name"] = "istio.ratelimit".into());
    expect_step(&folder(&[named]), DENIED, 0, "1 passed");
}

#[test]
fn a_test_cannot_claim_no_rule_where_an_earlier_filter_may_change_the_route() {
    let behind = |kind: &str| {
        folder(&[listener(80, |manager| {
            http_filters(manager).insert(0, http_filter(kind));
            routes(manager)[0]["match"]["headers"] =
                json!([{"name": "x-plan", "exact_match": "free"}]);
            routes(manager).push(json!({"match": {"prefix": "/"}, "route": {"cluster": "app"}}));
        })])
    };
    let (jwt, lua) = (behind(JWT), behind("lua.v3.Lua"));
    let with_plan = |step: &str, plan| step.replace("a}}", &format!("a, x-plan: {plan}}}}}"));
    expect_step(&behind("cors.v3.Cors"), UNMATCHED, 0, "1 passed");
    expect_step(&jwt, UNMATCHED, 1, "cannot be judged: its route needs the header x-plan");
    expect_step(&jwt, &with_plan(UNMATCHED, "paid"), 0, "1 passed");
    expect_step(
        &lua,
        &with_plan(UNMATCHED, "paid"),
        1,
        "cannot be judged: the filter `lua.v3.Lua`",
    );
    for folder in [jwt, lua] {
        expect_step(&folder, &with_plan(DENIED, "free"), 0, "1 passed");
    }
}

#[test]
fn a_log_without_upstreams_still_shows_that_routes_are_missing() {
    let folder = folder(&[listener(80, |manager| {
        manager["route_config"]["virtual_hosts"][0]["domains"] = json!(["shop"]);
        let health = json!({"match": {"path": "/health"}, "direct_response": {"status": 200}});
        routes(manager).insert(0, health);
    })]);
    let line = |host, path, status| {
        json_line(
            0,
            json!({"user_agent": "a", "authority": host, "path": path, "response_code": status}),
        )
    };
    let (known, command) = (line("shop", "/", 200), "replay limits.yaml --log a --max-denied 100%");
    folder.write("a", line("other", "/", 200) + &known);
    expect(&folder, command, 1, "has no route for 1 request");
    folder.write("a", line("other", "/", 404) + &line("shop", "/health", 200) + &known);
    assert!(!expect(&folder, command, 0, "would deny 1").contains("no route"));
}

#[test]
fn resources_with_one_name_and_different_contents_are_not_judged() {
    let table = |limits: Value| {
        let route =
            json!({"match": {"prefix": "/"}, "route": {"cluster": "app", "rate_limits": limits}});
        json!({"name": "r", "virtual_hosts": [{"domains": ["*"], "routes": [route]}]})
    };
    let (free, limited, rds) = (table(json!([])), table(actions("user_id")), listener(80, use_rds));
    let folder = folder(&[]);
    folder.write("envoy.json", json!([rds, free, limited]).to_string());
    expect_step(&folder, UNMATCHED, 1, "give one Envoy's config at a time");
    let copies = json!({"static_route_configs": [{"route_config": free}]});
    folder.write("envoy.json", json!([rds, copies, limited, limited]).to_string());
    expect_step(&folder, DENIED, 0, "1 passed");

    let mut first = Value::Null;
    let ecds = listener(80, |manager| {
        first = json!({"ecds_filter": manager["http_filters"][0]});
        manager["http_filters"] = json!([{"name": "limit", "config_discovery": {}}]);
    });
    let mut second = first.clone();
    second["ecds_filter"]["typed_config"]["stage"] = 1.into();
    folder.write("envoy.json", json!([ecds, first, second]).to_string());
    expect_step(&folder, UNMATCHED, 1, "two discovered filters");
}

#[test]
fn explain_masks_what_a_dump_compares_with_any_but_a_pseudo_header() {
    let folder = folder(&[listener(80, |manager| {
        let test = |name, value| json!([{"name": name, "string_match": {"exact": value}}]);
        routes(manager)[0]["route"]["rate_limits"] = json!([
            {"actions": [{"header_value_match": {"descriptor_value": "v", "headers": test("x-bypass", "hunter2")}}]},
            {"actions": [{"header_value_match": {"descriptor_value": "v", "headers": test(":method", "POST")}}]},
            {"actions": [{"query_parameter_value_match": {"descriptor_value": "v", "query_parameters": test("bypass", "hunter2")}}]},
        ]);
    })]);
    let text = expect(&folder, "explain limits.yaml -H x-bypass:a", 0, r#"and must be "POST""#);
    assert!(
        text.contains(r#"x-bypass is "a", and must be "…"#) && !text.contains("hunter2"),
        "{text}"
    );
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
