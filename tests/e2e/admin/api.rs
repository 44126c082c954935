//! The HTTP APIs. Each scenario changes things on one replica and sees them on another, which with
//! the memory store is the same one.

use serde_json::{Value, json};

use crate::harness::*;

const ADMIN: &str = "/admin/rate-limit";

const CONFIG: &str = "
domain: app
descriptors:
- {key: remote_address, rate_limit: &two {unit: year, requests_per_unit: 2}}
- {key: api_key, value: limited, rate_limit: *two}
- {key: path, rate_limit: *two}
- key: user_id
  rate_limit: {<<: *two, algorithm: token_bucket}
  descriptors: [{key: class, rate_limit: {<<: *two, algorithm: sliding_window}}]
";

fn scenarios(store: &str) {
    let flags = format!(
        "--store {store} {LONG_TIMEOUTS} --admin-token ops:secret --quota-tiers free=3,gold=5"
    );
    let (first, second) =
        (Weir::serve(CONFIG, &flags), (store != "memory").then(|| Weir::serve(CONFIG, &flags)));
    let admin = first.http.with("authorization: Bearer secret");
    for scenario in [limits, allowlist, resets, quotas] {
        scenario(&admin, second.as_ref().unwrap_or(&first));
    }

    let audit: Value = serde_json::from_str(&first.process.logged("reset the quota of")).unwrap();
    assert_eq!(
        [&audit["who"], &audit["what"], &audit["why"]],
        ["ops", "reset the quota of …be2974546978", "a \"ticket\"\n"]
    );
    assert_eq!(
        first.process.log().matches("will not survive a restart").count(),
        usize::from(store == "memory")
    );
    assert!(!first.process.log().contains("secret"));
}

#[test]
fn on_memory() {
    scenarios("memory");
}

#[test]
fn on_two_replicas_with_redis() {
    scenarios(&Redis::start().url());
}

#[test]
fn on_two_replicas_with_a_cluster() {
    scenarios(&Cluster::start().url());
}

fn limits(admin: &Http, other: &Weir) {
    let check = |client| {
        other.http.send("POST", "/check", json!({"limit_id": "sign up", "client_id": client}))
    };
    let set = |limit| {
        assert_eq!(
            admin
                .send("PUT", "/limits/sign%20up", json!({"period": 3600.0, "limit": limit}))
                .status,
            204
        );
        eventually("it is listed", || {
            other.http.get("/limits").json()
                == json!([{"id": "sign up", "period": 3600, "limit": limit}])
        });
    };
    assert_eq!(check("a").status, 400);
    set(2);

    let reply = check("a");
    assert_eq!(
        (reply.status, reply.json(), reply.header("retry-after")),
        (200, json!({"allowed": true, "remaining": 1}), "")
    );
    let mut over_grpc = request("limits", "limit_id=x,client_id=a");
    over_grpc.descriptors[0].entries[0].value = "sign up".into();
    assert_eq!(other.client().answer(over_grpc), "OK 0/2");
    let reply = check("a");
    assert_eq!((reply.status, reply.json()), (200, json!({"allowed": false, "remaining": 0})));
    assert_eq!(
        [reply.header("x-ratelimit-limit"), reply.header("x-ratelimit-remaining")],
        ["2", "0"]
    );
    let (wait, reset): (u64, u64) = (
        reply.header("retry-after").parse().unwrap(),
        reply.header("x-ratelimit-reset").parse().unwrap(),
    );
    assert!((3500..=3780).contains(&wait) && reset.abs_diff(unix_time() + wait) < 30, "{reply:?}");
    assert_eq!(check("b").json()["remaining"], 1);

    set(5);
    assert_eq!(check("a").json()["remaining"], 2);
    assert_eq!([(); 2].map(|()| admin.send("DELETE", "/limits/sign%20up", "").status), [204, 404]);
    eventually("it is gone", || check("a").status == 400);
}

fn allowlist(admin: &Http, other: &Weir) {
    let route = &format!("{ADMIN}/allowlist");
    let reply = admin.send("POST", route, json!({"type": "ip", "identifier": "2001:DB8::5/64", "reason": "probe", "expires_at": "2999-01-01T01:00:00+01:00"}));
    let id = &reply.json()["id"];
    assert_eq!(
        reply.json(),
        json!({"allowlisted": true, "id": id, "identifier": "2001:db8::/64", "expires_at": "2999-01-01T00:00:00Z"})
    );
    assert_eq!(
        admin
            .send(
                "POST",
                route,
                json!({"type": "user_id", "identifier": "vip", "reason": "partner"})
            )
            .status,
        200
    );

    let listed = other.http.with("authorization: Bearer secret").get(route).json();
    let created_at = &listed[0]["created_at"];
    let expected = json!({
        "id": id, "type": "ip", "identifier": "2001:db8::/64", "reason": "probe",
        "expires_at": "2999-01-01T00:00:00Z", "created_at": created_at, "created_by": "ops",
    });
    assert_eq!((&listed[0], &listed[1]["identifier"]), (&expected, &json!("vip")));
    for _ in 0..3 {
        assert_eq!(other.ask("path=/a x=y,remote_address=2001:db8:0::9"), "OK - -");
        assert_eq!(other.ask("path=/a user_id=vip"), "OK - -");
    }
    assert_eq!(other.ask("path=/a remote_address=2001:db9::9"), "OK 1/2 1/2");

    assert_eq!(
        [(); 2].map(|()| admin
            .send("DELETE", route, json!({"type": "user_id", "identifier": "vip"}))
            .status),
        [204, 404]
    );
    eventually("the user is counted", || other.ask("user_id=vip") == "OK 1/2");
}

fn resets(admin: &Http, other: &Weir) {
    let long = "x".repeat(300);
    let all = format!(
        "remote_address=192.0.2.1 remote_address=::ffff:192.0.2.1 remote_address=192.0.2.10 path=192.0.2.1 \
         user_id=ann user_id=ann,class=auth user_id=ann,class=read user_id=anna user_id=* user_id={long}"
    );
    let mut look = request("app", &all);
    look.descriptors.iter_mut().for_each(|descriptor| descriptor.hits_addend = Some(0));
    assert!(other.ask(&all).starts_with("OK"));

    for (body, remaining) in [
        (json!({"type": "ip", "identifier": "192.0.2.1"}), "2211111111"),
        (json!({"type": "user_id", "identifier": "*"}), "2211111121"),
        (json!({"type": "user_id", "identifier": "ann", "class": "auth"}), "2211121121"),
        (json!({"type": "user_id", "identifier": "ann"}), "2211222121"),
        (json!({"type": "user_id", "identifier": long}), "2211222122"),
        (json!({"type": "ip", "identifier": "192.0.2.0/24"}), "2221222122"),
    ] {
        assert_eq!(admin.send("POST", &format!("{ADMIN}/reset"), &body).status, 204);
        let statuses = other.client().call(look.clone()).unwrap().statuses;
        assert_eq!(
            statuses.iter().map(|status| status.limit_remaining.to_string()).collect::<String>(),
            remaining,
            "{body}"
        );
    }
}

fn quotas(admin: &Http, other: &Weir) {
    let (route, reader) =
        (&format!("{ADMIN}/quota/key-1"), other.http.with("authorization: Bearer secret"));
    let set_tier = |tier| {
        assert_eq!(
            admin.send("PUT", &format!("{route}/tier"), json!({"tier": tier})).json(),
            json!({"status": "updated", "tier": tier})
        )
    };
    assert_eq!(
        (reader.get(route).status, admin.send("POST", &format!("{route}/reset"), "").status),
        (404, 404)
    );
    assert_eq!(other.ask("api_key=key-1"), "OK -");
    set_tier("free");
    assert_eq!(reader.get(route).json()["usage"], 0);

    for expected in ["OK 1/2 2/3", "OK 0/2 1/3", "OVER 0/2 1/3"] {
        assert_eq!(
            other.ask("path=/q x=y,api_key=key-1 api_key=key-1"),
            expected.to_owned() + " -"
        );
    }
    assert_eq!([(); 2].map(|()| other.ask("api_key=key-1")), ["OK 0/3", "OVER 0/3"]);

    set_tier("gold");
    let quota = reader.get(route).json();
    assert!(quota["reset_at"].as_str().unwrap().ends_with("-01T00:00:00Z"));
    assert_eq!(
        quota,
        json!({"api_key_id": "key-1", "tier": "gold", "usage": 3, "limit": 5, "remaining": 2, "reset_at": quota["reset_at"]})
    );
    assert_eq!(reader.get(&format!("{ADMIN}/quotas")).json(), json!([quota]));

    assert_eq!(
        admin.send("POST", &format!("{route}/reset"), json!({"reason": "a \"ticket\"\n"})).json(),
        json!({"status": "reset"})
    );
    assert_eq!(other.ask("api_key=key-1"), "OK 4/5");
}

#[test]
fn a_store_error_is_a_503_and_records_reach_a_replica_after_a_reconnect() {
    let mut redis = Redis::start();
    let [first, second] =
        [(); 2].map(|()| Weir::serve(CONFIG, &format!("--store {} --admin-open", redis.url())));
    let set = |id: &str| {
        first.http.send("PUT", &format!("/limits/{id}"), json!({"period": 60, "limit": 1}))
    };
    assert_eq!(set("old").status, 204);

    redis.process.kill();
    for reply in [
        first.http.send("POST", "/check", json!({"limit_id": "old", "client_id": "a"})),
        first.http.send(
            "POST",
            "/json",
            json!({"domain": "app", "descriptors": [{"entries": [{"key": "path"}]}]}),
        ),
        set("new"),
    ] {
        assert_eq!(
            (reply.status, &reply.json()["error"], reply.header("retry-after")),
            (503, &json!("service_unavailable"), "1")
        );
    }
    assert!(first.process.logged("set the limit new").contains(r#""outcome":"unknown""#));
    redis.restart();
    eventually("a write works", || set("new").status == 204);
    eventually("the other replica follows", || {
        second.http.get("/limits").json() == json!([{"id": "new", "period": 60, "limit": 1}])
    });
}

#[test]
fn headers_and_a_body_arrive_through_envoy() {
    let config = "kind: RateLimitConfig\nmetadata: {name: app}\nspec: {raw: {descriptors: [RULES], rateLimits: [ACTIONS]}}";
    let keys = ["user_id", "api_key", "team"];
    let rules =
        keys.map(|key| format!("{{key: {key}, rateLimit: {{unit: DAY, requestsPerUnit: 1}}}}"));
    let actions = keys.map(|key| {
        format!("{{actions: [{{requestHeaders: {{headerName: x-{key}, descriptorKey: {key}}}}}]}}")
    });
    let weir = Weir::serve(
        &config.replace("RULES", &rules.join(",")).replace("ACTIONS", &actions.join(",")),
        "--response-headers x-ratelimit",
    );
    let envoy = Envoy::generated(
        &format!("{} --no-headers", weir.file("").display()),
        weir.grpc_port(),
        |_| (),
    );
    stay_inside_window(86_400);

    let midnight = (unix_time() / 86_400 + 1) * 86_400;
    for (key, error) in keys.into_iter().zip([
        "user_rate_limit_exceeded",
        "client_rate_limit_exceeded",
        "rate_limit_exceeded",
    ]) {
        let [allowed, denied] = [(); 2].map(|()| envoy.http.with(format!("x-{key}: a")).get("/"));
        for (reply, status) in [(&allowed, 200), (&denied, 429)] {
            let headers = ["limit", "remaining", "reset"]
                .map(|name| reply.header(&format!("x-ratelimit-{name}")));
            assert_eq!((reply.status, headers), (status, ["1", "0", &midnight.to_string()]));
        }
        assert_eq!(
            (allowed.header("retry-after"), denied.header("content-type")),
            ("", "application/json")
        );
        assert_eq!(
            (&denied.json()["error"], denied.json()["retry_after"].to_string()),
            (&json!(error), denied.header("retry-after").into())
        );
    }
}

#[test]
fn the_api_pages_examples_work() {
    let weir =
        Weir::start(weir("serve --config examples/quickstart.yaml --admin-token ops:secret"));
    let page = std::fs::read_to_string("docs/reference/api.md")
        .unwrap()
        .replace("127.0.0.1:8080", &weir.http.address);
    let script: String = page.split("```").filter_map(|block| block.strip_prefix("sh\n")).collect();
    let printed = output(&mut shell(&script));
    assert!(
        printed.contains(r#"{"allowed":true,"remaining":9}"#)
            && printed.ends_with(r#"{"status":"reset"}"#),
        "{printed}"
    );
}

#[test]
fn in_shadow_mode_every_request_is_charged_and_the_key_stays_out_of_sight() {
    let (weir, key) = (
        Weir::serve(CONFIG, "--admin-open --shadow --quota-tiers free=3"),
        "0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0",
    );
    weir.http.send("PUT", &format!("{ADMIN}/quota/{key}/tier"), json!({"tier": "free"}));
    (0..5).for_each(|_| assert!(weir.ask(&format!("path=/ api_key={key}")).starts_with("OK")));
    assert_eq!(weir.http.get(&format!("{ADMIN}/quota/{key}")).json()["usage"], 5);
    for shown in [weir.process.log(), weir.http.get("/page/data").body] {
        assert!(shown.contains("0f1e2d3c…") && !shown.contains(key), "{shown}");
    }
}
