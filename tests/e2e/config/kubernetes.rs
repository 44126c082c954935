//! The Kubernetes source under faults and loads that need a fake API server, and what `weir check`
//! says of a cluster. The rest is tested on a real API server, in `tests/cluster`.

use http::Method;
use serde_json::{Value, json};

use crate::harness::*;

fn limit(amount: i64) -> Value {
    json!({"raw": {"descriptors": [{"key": "user", "rateLimit": {"unit": "YEAR", "requestsPerUnit": amount}}]}})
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
fn expect_status(api: &ApiServer, key: &str, state: &str, generation: u64) {
    let status = || api.cluster().objects[key]["status"].clone();
    eventually(&format!("{key} is {state}"), || {
        status()["state"] == state && status()["observedGeneration"] == generation
    });
}

#[test]
fn a_status_write_that_loses_a_race_is_made_again() {
    let api = ApiServer::start();
    api.cluster().apply("shop/a", json!({}), limit(5));
    api.cluster().races = 2;
    let _weir = api.weir("");
    expect_status(&api, "shop/a", "ACCEPTED", 1);
    let cluster = api.cluster();
    assert_eq!((cluster.races, cluster.status_writes), (0, 1));
}

#[test]
fn a_spec_that_is_no_object_is_rejected_alone() {
    // Weir's own CRD refuses such a spec, but a cluster may have another.
    let api = ApiServer::start();
    api.cluster().apply("shop/text", json!({}), json!("text"));
    api.cluster().apply("shop/a", json!({}), limit(5));
    let weir = api.weir("");
    expect_status(&api, "shop/text", "REJECTED", 1);
    expect_limit(&weir, "shop.a", Some(5));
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
    weir.process.logged("its last config stays in force, since there is no contact with the Kubernetes API: it has gone silent");
}

#[test]
fn check_warns_of_what_changes_in_a_cluster() {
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
    assert!(said.contains("did you mean `weir/domain`?"));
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
