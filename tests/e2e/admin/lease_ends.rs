//! With a token set, only its holders end leases over `/json`.

use serde_json::{Value, json};

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: tenant, rate_limit: {in_flight: 1}}
- {key: team, rate_limit: {unit: year, requests_per_unit: 1000, reserve: 300}}
- {key: plain, rate_limit: {unit: year, requests_per_unit: 1000}}
";

fn descriptor(key: &str, value: &str, cost: Option<u64>) -> Value {
    json!({"entries": [{"key": key, "value": value}], "hitsAddend": cost})
}

fn body(descriptors: &[Value]) -> Value {
    json!({"domain": "app", "descriptors": descriptors})
}

/// Takes a slot and a reservation, and returns their id.
fn start(http: &Http) -> String {
    let call = body(&[descriptor("tenant", "acme", None), descriptor("team", "red", Some(0))]);
    let answer = http.send("POST", "/json", call).json();
    answer["dynamicMetadata"]["weir_lease"].as_str().unwrap().into()
}

fn used_and_held(admin: &Http) -> [u64; 2] {
    let counter = &admin.get("/admin/usage?entry=team=red").json()["counters"][0];
    ["used", "held"].map(|field| counter[field].as_u64().unwrap())
}

fn audited(weir: &Weir, last: &str) -> Vec<Value> {
    weir.process.logged(last);
    let log = weir.process.log();
    let lines = log.lines().filter(|line| line.contains(r#""audit""#));
    lines.map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn an_id_needs_the_token_and_is_audited_without_being_shown() {
    let weir = Weir::serve(CONFIG, "--admin-token ops:secret");
    let admin = weir.http.with("authorization: Bearer secret");
    let id = start(&weir.http);
    let end = body(&[descriptor("weir_lease", &id, None), descriptor("team", "red", Some(40))]);
    for stranger in [weir.http.clone(), weir.http.with("authorization: Bearer wrong")] {
        assert_eq!(stranger.send("POST", "/json", &end).status, 401);
    }
    assert_eq!((weir.ask("tenant=acme"), used_and_held(&admin)), ("OVER 0/1".into(), [0, 300]));

    let no_id = body(&[descriptor("weir_lease", "none", None)]);
    assert_eq!(admin.send("POST", "/json", no_id).status, 200);
    assert_eq!(admin.send("POST", "/json", &end).status, 200);
    assert_eq!((weir.ask("tenant=acme"), used_and_held(&admin)), ("OK 0/1".into(), [40, 0]));

    let many = body(&vec![descriptor("weir_lease", &id, None); 500]);
    assert_eq!(admin.send("POST", "/json", many).status, 200);
    let lines = audited(&weir, "an id; and 490 more");
    let what = "end leases in app: an id; a cost of 40 for team=red";
    assert_eq!([&lines[0]["who"], &lines[0]["what"], &lines[0]["outcome"]], ["ops", what, "done"]);
    assert_eq!(lines.len(), 2);
    assert!(!weir.process.log().contains(&id));
}

#[test]
fn a_cost_without_the_token_is_counted_in_full_and_ends_nothing() {
    let weir = Weir::serve(CONFIG, "--admin-token ops:secret");
    let admin = weir.http.with("authorization: Bearer secret");
    start(&weir.http);
    let of_descriptor = body(&[descriptor("team", "red", Some(1))]);
    let mut of_request = body(&[descriptor("team", "red", None)]);
    of_request["hitsAddend"] = json!(2);
    for stranger in [weir.http.clone(), weir.http.with("authorization: Bearer wrong")] {
        for call in [&of_descriptor, &of_request] {
            let reply = stranger.send("POST", "/json", call);
            assert_eq!(reply.status, 200);
            assert!(reply.header("weir-warning").contains("counted in full"), "{reply:?}");
        }
    }
    assert_eq!(used_and_held(&admin), [6, 300]);

    for http in [&weir.http, &admin] {
        let reply = http.send("POST", "/json", body(&[descriptor("plain", "a", Some(5))]));
        assert_eq!((reply.status, reply.header("weir-warning")), (200, ""));
    }
    assert_eq!(admin.send("POST", "/json", of_descriptor).header("weir-warning"), "");
    assert_eq!(used_and_held(&admin), [7, 0]);
    assert_eq!(audited(&weir, "end leases in app: a cost of 1 for team=red").len(), 1);
}

#[test]
fn with_no_token_set_anyone_ends_leases() {
    let weir = Weir::serve(CONFIG, "--admin-open");
    let id = start(&weir.http);
    weir.http.send("POST", "/json", body(&[descriptor("team", "red", Some(40))]));
    assert_eq!(used_and_held(&weir.http), [40, 0]);
    weir.http.send("POST", "/json", body(&[descriptor("weir_lease", &id, None)]));
    assert_eq!(weir.ask("tenant=acme"), "OK 0/1");
}

/// A replica that does not yet know of the ban counts the request, and then takes that back.
#[test]
fn a_huge_cost_in_a_banned_request_empties_no_counter() {
    let banning = "- {key: account, rate_limit: {unit: year, requests_per_unit: 1, ban_for: 1h}}";
    let redis = Redis::start();
    let flags = format!("--admin-token ops:secret --store {} {LONG_TIMEOUTS}", redis.url());
    let [first, second] = [(); 2].map(|()| Weir::serve(&format!("{CONFIG}{banning}"), &flags));
    first.http.send("POST", "/json", body(&[descriptor("plain", "a", Some(1000))]));
    assert_eq!([(); 2].map(|()| first.ask("account=ann"))[1], "OVER 0/1");

    let call = body(&[descriptor("account", "ann", None), descriptor("plain", "a", Some(1 << 52))]);
    assert_eq!(second.http.send("POST", "/json", call).status, 429);
    assert_eq!(first.ask("plain=a"), "OVER 0/1000");
}
