//! The API server asks the webhook before it stores a resource, over TLS with the chart's certificate.

use serde_json::{Value, json};

use crate::harness::*;
use crate::kubernetes::*;

#[test]
fn kubectl_refuses_what_weir_would_reject() {
    let plane = ControlPlane::start();
    let api = &plane.api;
    api.create_namespaces("shop blog");
    let release = api.install(&json!({"webhook": {"enabled": true}}));
    release.route_webhook(api);
    let weir = release.replica(api);

    a_typo_is_refused_with_the_message_of_check(api);
    a_clash_is_refused(api, &weir);
    a_warning_reaches_kubectl(api);

    // The webhook fails open.
    drop(weir);
    let broken = rate_limit_config("shop/broken", json!({}), typo());
    expect_allowed(api, "apply", &broken);
    let _weir = release.replica(api);
    api.expect_state("shop/broken", "REJECTED");
    a_rejected_resource_can_be_labelled_and_deleted(api, broken);
}

fn a_typo_is_refused_with_the_message_of_check(api: &Api) {
    let resource = rate_limit_config("shop/typo", json!({}), typo());
    let (status, checked) = run_on_files(&[("typo.json", &resource.to_string())], "check");
    assert_eq!(status, 1, "{checked}");
    // What comes before the name is the file.
    let message = checked[checked.find("shop.typo: ").unwrap()..].lines().next().unwrap();
    assert!(message.contains("did you mean `requestsPerUnit`?"), "{message}");
    for arguments in ["apply", "apply --dry-run=server", "apply --server-side"] {
        expect_refused(api, arguments, &resource, message);
    }
    assert_eq!(output(&mut api.kubectl("get rlc --all-namespaces -o name")), "");
}

fn a_clash_is_refused(api: &Api, weir: &Weir) {
    let in_edge = |key, rule| {
        rate_limit_config(key, in_domain("edge"), json!({"raw": {"descriptors": [rule]}}))
    };
    expect_allowed(api, "apply", &in_edge("blog/older", rule("author", 3)));
    expect_allowed(api, "apply", &in_edge("shop/newer", rule("user", 5)));
    expect_limit(weir, "edge", Some(5));
    expect_refused(api, "apply", &in_edge("blog/older", rule("user", 1)), "shop/newer");
    expect_refused(api, "apply", &in_edge("blog/third", rule("user", 1)), "shop/newer");

    // A dry run reserves nothing, and a resource does not clash with its own earlier version.
    expect_allowed(api, "apply --dry-run=server", &in_edge("blog/third", rule("reader", 1)));
    expect_allowed(api, "apply", &in_edge("blog/fourth", rule("reader", 2)));
    expect_allowed(api, "apply", &in_edge("shop/newer", rule("user", 6)));
    expect_limit(weir, "edge", Some(6));
    assert_eq!(limit_of(weir, "edge", "author=a"), Some(3));
    assert_eq!(limit_of(weir, "edge", "reader=a"), Some(2));
}

fn a_warning_reaches_kubectl(api: &Api) {
    let metadata = json!({"annotations": {"weir/domian": "edge"}});
    let said = expect_allowed(api, "apply", &rate_limit_config("shop/warned", metadata, limit(5)));
    let warning = said.lines().find(|line| line.starts_with("Warning: "));
    assert!(warning.is_some_and(|line| line.contains("did you mean `weir/domain`?")), "{said}");
}

fn a_rejected_resource_can_be_labelled_and_deleted(api: &Api, mut broken: Value) {
    broken["metadata"]["labels"] = json!({"team": "shop"});
    broken["metadata"]["finalizers"] = json!(["example.test/hold"]);
    expect_allowed(api, "apply", &broken);
    let mut edited = broken.clone();
    edited["spec"]["raw"]["descriptors"][0]["key"] = "customer".into();
    expect_refused(api, "apply", &edited, "did you mean `requestsPerUnit`?");

    // To the webhook, the removal of a finalizer is an update.
    expect_allowed(api, "delete --wait=false", &broken);
    broken["metadata"]["finalizers"] = json!([]);
    expect_allowed(api, "apply", &broken);
    assert_eq!(output(&mut api.kubectl("get -n shop rlc/broken --ignore-not-found")), "");
}

/// Returns what kubectl printed.
#[track_caller]
fn expect_allowed(api: &Api, arguments: &str, resource: &Value) -> String {
    let (status, said) = api.kubectl_on(arguments, resource);
    assert_eq!(status, 0, "{said}");
    said
}

#[track_caller]
fn expect_refused(api: &Api, arguments: &str, resource: &Value, cause: &str) {
    let (status, said) = api.kubectl_on(arguments, resource);
    let refusal = said.split_once("denied the request").map(|(_, refusal)| refusal);
    assert!(status == 1 && refusal.is_some_and(|text| text.contains(cause)), "{cause}: {said}");
}
