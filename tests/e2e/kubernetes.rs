//! The Kubernetes source, against a fake API server.

use http::StatusCode;
use serde_json::{Value, json};

use crate::harness::*;

fn limit(amount: i64) -> Value {
    json!({"raw": {"descriptors": [{"key": "user", "rateLimit": {"unit": "YEAR", "requestsPerUnit": amount}}]}})
}

fn in_domain(domain: &str) -> Value {
    json!({"annotations": {"weir/domain": domain}})
}

#[track_caller]
fn expect_limit(weir: &Weir, domain: &str, amount: Option<u32>) {
    let (client, ending) =
        (weir.client(), amount.map_or(" -".into(), |amount| format!("/{amount}")));
    eventually(&format!("{domain} has {amount:?}"), || {
        client.ask(domain, "user=a").ends_with(&ending)
    });
}

#[track_caller]
fn expect_status(api: &ApiServer, key: &str, state: &str, generation: u64) -> String {
    let status = || api.cluster().objects[key]["status"].clone();
    eventually(&format!("{key} is {state}"), || {
        status()["state"] == state && status()["observedGeneration"] == generation
    });
    status()["message"].as_str().unwrap().into()
}

#[test]
fn an_object_is_accepted_rejected_and_deleted_and_replicas_write_each_status_once() {
    let api = ApiServer::start();
    api.cluster().apply("shop/a", json!({}), limit(5));
    api.cluster().races = 1;
    let replicas = [(); 2].map(|()| api.weir("--config examples/quickstart.yaml"));
    assert_eq!(expect_status(&api, "shop/a", "ACCEPTED", 1), "");
    replicas.iter().for_each(|replica| expect_limit(replica, "shop.a", Some(5)));

    api.cluster().apply("shop/a", json!({}), limit(-1));
    assert_eq!(
        expect_status(&api, "shop/a", "REJECTED", 2),
        "kubernetes:shop/a: shop.a: spec.raw.descriptors[0].rateLimit.requestsPerUnit: -1 is negative"
    );
    // This one has no last good version, and must still agree on the status.
    let late = api.weir("");
    let deep = (0..150).fold(json!([]), |inner, _| json!([{"key": "k", "descriptors": inner}]));
    for (key, spec) in [
        ("shop/deep", json!({"raw": {"descriptors": deep}})),
        ("shop/text", json!("text")),
        ("shop/b", limit(7)),
    ] {
        api.cluster().apply(key, json!({}), spec);
    }
    assert!(expect_status(&api, "shop/deep", "REJECTED", 1).contains("nested more than 32 deep"));
    expect_status(&api, "shop/text", "REJECTED", 1);
    expect_status(&api, "shop/b", "ACCEPTED", 1);
    expect_limit(&late, "shop.b", Some(7));
    expect_limit(&replicas[0], "shop.a", Some(5));
    expect_limit(&replicas[0], "default.quickstart", Some(3));

    api.cluster().delete("shop/a");
    expect_limit(&replicas[0], "shop.a", None);
    assert_eq!(api.cluster().status_writes, 5);
}

#[test]
fn the_older_wins_a_conflict_and_no_namespace_takes_anothers_domain() {
    let api = ApiServer::start();
    for (key, metadata, amount) in [
        ("thief/x", in_domain("shop.a"), 1),
        ("z/old", in_domain("edge"), 2),
        ("a/new", in_domain("edge"), 3),
        ("shop/a", json!({}), 4),
    ] {
        api.cluster().apply(key, metadata, limit(amount));
    }
    let weir = api.weir("");
    assert!(
        expect_status(&api, "thief/x", "REJECTED", 1).contains("belongs to the namespace `shop`")
    );
    assert!(
        expect_status(&api, "a/new", "REJECTED", 1).contains("already given at kubernetes:z/old")
    );
    expect_limit(&weir, "shop.a", Some(4));
    expect_limit(&weir, "edge", Some(2));

    api.cluster().delete("z/old");
    expect_status(&api, "a/new", "ACCEPTED", 1);
    // An annotation changes no generation.
    api.cluster().apply("a/new", in_domain("a.own"), limit(3));
    expect_limit(&weir, "a.own", Some(3));
}

#[test]
fn it_outlasts_refusals_broken_watches_and_a_deletion_that_it_missed() {
    let api = ApiServer::start();
    ["shop/a", "shop/b"].into_iter().for_each(|key| api.cluster().apply(key, json!({}), limit(5)));
    api.cluster().refusal = Some(StatusCode::FORBIDDEN);
    let weir = api.weir("--kubernetes-status false");
    weir.process.logged("needs the rights to list and watch");
    assert_eq!([weir.http.get("/healthcheck").status, weir.http.get("/livez").status], [503, 200]);
    api.cluster().refusal = None;
    eventually("it is ready", || weir.http.get("/healthcheck").status == 200);
    assert_eq!(weir.client().ask("shop.a", "user=b"), "OK 4/5");

    // It resumes from a bookmark, with no new list.
    let bookmark = api.cluster().bookmark();
    eventually("it resumes there", || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        let mut cluster = api.cluster();
        cluster.connections += 1;
        cluster.watches.last() == Some(&bookmark)
    });
    assert_eq!(api.cluster().lists, 1);

    {
        let mut cluster = api.cluster();
        cluster.refusal = Some(StatusCode::INTERNAL_SERVER_ERROR);
        cluster.delete("shop/b");
        cluster.compact();
    }
    weir.process.logged("500 Internal");
    expect_limit(&weir, "shop.b", Some(5));
    assert_eq!(weir.http.get("/healthcheck").status, 200);
    api.cluster().refusal = None;
    expect_limit(&weir, "shop.b", None);
    assert_eq!(weir.client().ask("shop.a", "user=b"), "OK 3/5");
    let cluster = api.cluster();
    assert_eq!((cluster.lists, cluster.status_writes), (2, 0));
}

#[test]
fn namespaces_and_a_selector_narrow_the_watch() {
    let api = ApiServer::start();
    for (key, team) in [("a/in", "edge"), ("b/in", "edge"), ("b/other", "core"), ("c/out", "edge")]
    {
        api.cluster().apply(key, json!({"labels": {"team": team}}), limit(5));
    }
    let weir = api
        .weir("--kubernetes-namespace a --kubernetes-namespace b --kubernetes-selector team=edge");
    eventually("it is ready", || weir.http.get("/healthcheck").status == 200);
    assert_eq!(
        weir.http
            .get("/status")
            .json()
            .as_array()
            .unwrap()
            .iter()
            .map(|report| &report["name"])
            .collect::<Vec<_>>(),
        ["a.in", "b.in"]
    );
}

#[test]
fn five_thousand_objects_load_in_one_swap_and_a_burst_takes_few() {
    let api = ApiServer::start();
    let apply_all = |count, amount| {
        (0..count).for_each(|number| {
            api.cluster().apply(&format!("shop/r{number}"), json!({}), limit(amount))
        })
    };
    apply_all(5000, 5);
    let weir = api.weir("");
    eventually("every status is written", || api.cluster().status_writes == 5000);
    assert_eq!(
        ["ratelimit_service_config_load_success", "weir_accepted_documents"]
            .map(|name| weir.metric(name)),
        [1, 5000]
    );

    apply_all(1000, 6);
    expect_limit(&weir, "shop.r999", Some(6));
    assert!(weir.metric("ratelimit_service_config_load_success") <= 20);
}
