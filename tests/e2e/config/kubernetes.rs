//! The Kubernetes source, against a fake API server.

use http::{Method, StatusCode};
use serde_json::{Value, json};

use crate::harness::*;

fn limit(amount: i64) -> Value {
    json!({"raw": {"descriptors": [{"key": "user_id", "rateLimit": {"unit": "YEAR", "requestsPerUnit": amount}}]}})
}

fn in_domain(domain: &str) -> Value {
    json!({"annotations": {"weir/domain": domain}})
}

#[track_caller]
fn expect_limit(weir: &Weir, domain: &str, amount: Option<u32>) {
    let (client, ending) =
        (weir.client(), amount.map_or(" -".into(), |amount| format!("/{amount}")));
    eventually(&format!("{domain} has {amount:?}"), || {
        client.ask(domain, "user_id=a").ends_with(&ending)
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
    assert!(expect_status(&api, "shop/deep", "REJECTED", 1).contains("nested too deep"));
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
    assert_eq!(weir.client().ask("shop.a", "user_id=b"), "OK 4/5");

    {
        let mut cluster = api.cluster();
        cluster.refusal = Some(StatusCode::INTERNAL_SERVER_ERROR);
        cluster.delete("shop/b");
        cluster.compact();
    }
    weir.process.logged("500 Internal");
    assert_eq!(weir.metric(r#"weir_source_connected{source="kubernetes"}"#), 0);
    expect_limit(&weir, "shop.b", Some(5));
    assert_eq!(weir.http.get("/healthcheck").status, 200);
    api.cluster().refusal = None;
    expect_limit(&weir, "shop.b", None);
    assert_eq!(weir.client().ask("shop.a", "user_id=b"), "OK 3/5");
    assert_eq!(api.cluster().status_writes, 0);
    eventually("both outages and their ends are logged", || {
        let log = weir.process.log();
        ["since there is no contact", "contact is back"].map(|text| log.matches(text).count())
            == [2; 2]
    });
}

#[test]
fn it_follows_a_restore_to_older_versions() {
    let api = ApiServer::start();
    api.cluster().bookmark();
    api.cluster().apply("shop/a", json!({}), limit(5));
    let weir = api.weir("");
    expect_status(&api, "shop/a", "ACCEPTED", 1);
    api.cluster().restore();
    api.cluster().apply("shop/b", json!({}), limit(6));
    expect_limit(&weir, "shop.b", Some(6));
    expect_limit(&weir, "shop.a", None);
}

#[test]
fn a_silent_list_watch_or_status_write_is_given_up() {
    let api = ApiServer::start();
    api.cluster().apply("shop/a", json!({}), limit(5));
    api.cluster().unanswered = Some(Method::GET);
    let weir = api.weir_with_fast_clock();
    weir.process.logged(
        "not in force yet, since there is no contact with the Kubernetes API: it has gone silent",
    );
    api.cluster().unanswered = Some(Method::PATCH);
    weir.process.logged("cannot write a status: it has gone silent");
    api.cluster().unanswered = None;
    expect_status(&api, "shop/a", "ACCEPTED", 1);

    // A watch that the server ends in time goes on from its last bookmark.
    eventually("it resumes with no new list", || {
        let (bookmark, lists, watches) = {
            let mut cluster = api.cluster();
            (cluster.bookmark(), cluster.lists, cluster.watches.len())
        };
        eventually("the next watch", || api.cluster().watches.len() > watches);
        let cluster = api.cluster();
        cluster.lists == lists && cluster.watches.last() == Some(&bookmark)
    });

    api.cluster().silences += 1;
    api.cluster().apply("shop/a", json!({}), limit(6));
    expect_status(&api, "shop/a", "ACCEPTED", 2);
    weir.process.logged("the last policy stays, since there is no contact with the Kubernetes API: it has gone silent");
}

#[test]
fn a_failed_connection_names_its_cause_and_no_proxy_is_honoured() {
    let api = ApiServer::start();
    api.cluster().apply("shop/a", json!({}), limit(5));
    let start = |exempt| {
        let mut command = api.command("");
        command.env("HTTPS_PROXY", format!("http://127.0.0.1:{}", free_port()));
        command.env("NO_PROXY", exempt);
        Weir::start(command)
    };
    expect_limit(&start("127.0.0.1"), "shop.a", Some(5));
    let refused = start("example.test");
    refused.process.logged("Connection refused");
    assert!(!refused.process.log().contains("ERROR"));
}

#[test]
fn check_and_the_status_agree_on_what_changes_in_a_cluster() {
    let file = tempfile::NamedTempFile::with_suffix(".yaml").unwrap();
    let values = "1.10 007 no 0x1f 1_000 1e3 True '1.10' \"no\" 7 1.5 false none 1.2.3 -0.50";
    let rule = |(number, value)| {
        format!(
            "    - {{key: k{number}, value: {value}, rateLimit: {{unit: DAY, requestsPerUnit: 1}}}}\n"
        )
    };
    let text = "kind: RateLimitConfig\nmetadata: {name: a, annotations: {weir/domain: shop.a, weir/domian: x}}\n\
                spec:\n  raw:\n    descriptors:\n";
    let rules: String = values.split(' ').enumerate().map(rule).collect();
    std::fs::write(&file, text.to_owned() + &rules).unwrap();
    let (status, said) = run(weir("check").arg(file.path()));
    let turned: Vec<_> = said
        .split("kubectl turns ")
        .skip(1)
        .map(|rest| rest.split(';').next().unwrap().replace('`', ""))
        .collect();
    assert_eq!(
        (status, turned.join(", ")),
        (0, "1.10 into 1.1, 007 into 7, no into false, 0x1f into 31, 1_000 into 1000, 1e3 into 1000, True into true, -0.50 into -0.5".into())
    );
    assert!(
        said.contains(
            "--kubernetes rejects the resource, since it belongs to the namespace `shop`"
        )
    );

    let (api, mut spec) = (ApiServer::start(), limit(5));
    spec["raw"]["descriptors"][0]["value"] = json!(1.1);
    api.cluster().apply("shop/a", json!({"annotations": {"weir/domian": "x"}}), spec.clone());
    let _weir = api.weir("");
    let message = expect_status(&api, "shop/a", "ACCEPTED", 1);
    assert!(message.contains("descriptors[0].value: `1.1` is not a string"), "{message}");
    spec["raw"]["descriptors"][0]["value"] = json!(4_111_111_111_111_111_u64);
    api.cluster().apply("shop/b", json!({}), spec);
    assert!(expect_status(&api, "shop/b", "ACCEPTED", 1).contains("value: the number is not a"));
    assert!([message, said].iter().all(|text| text.contains("did you mean `weir/domain`?")));
}

#[test]
fn namespaces_and_a_selector_narrow_the_watch() {
    let api = ApiServer::start();
    for (key, team) in [("a/in", "edge"), ("b/in", "edge"), ("b/other", "core"), ("c/out", "edge")]
    {
        api.cluster().apply(key, json!({"labels": {"team": team}}), limit(5));
    }
    let weir = api.weir(
        "--kubernetes-namespace a,b --kubernetes-namespace shpo --kubernetes-selector team=edge",
    );
    weir.process
        .logged("no RateLimitConfig in the namespace shpo with team=edge yet; is that spelt");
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

#[test]
fn one_namespace_that_answers_does_not_hide_one_that_refuses() {
    let api = ApiServer::start();
    api.cluster().forbidden = Some("b");
    let weir = api.weir("--kubernetes-namespace a,b");
    let connected = || weir.metric(r#"weir_source_connected{source="kubernetes"}"#);
    weir.process.logged("needs the rights to list and watch");
    for _ in 0..2 {
        let watches = api.cluster().watches.len();
        eventually("the other is watched anew", || {
            api.cluster().connections += 1;
            api.cluster().watches.len() > watches
        });
    }
    assert_eq!((connected(), weir.process.log().matches("contact is back").count()), (0, 0));
    api.cluster().forbidden = None;
    eventually("both are heard", || connected() == 1);
}
