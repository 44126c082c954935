//! Weir serves the namespaces and labels that the chart names, and says what it leaves out.

use serde_json::{Value, json};

use crate::harness::*;
use crate::kubernetes::*;

fn values() -> Value {
    let resources = json!({"namespaces": ["blog", "shop", "empty"], "selector": "team=edge"});
    json!({"limits": {"resources": resources}})
}

fn of_team(team: &str) -> Value {
    json!({"labels": {"team": team}})
}

#[test]
fn namespaces_and_a_selector_narrow_the_watch() {
    let mut plane = ControlPlane::start();
    plane.start_controllers("namespace");
    let api = &plane.api;
    api.create_namespaces("blog shop empty other");
    let release = api.install(&values());
    for (key, team) in
        [("blog/in", "edge"), ("shop/in", "edge"), ("shop/core", "core"), ("other/out", "edge")]
    {
        api.apply(key, of_team(team), limit(5));
    }
    let weir = release.replica(api);
    weir.process
        .logged("no RateLimitConfig in the namespace empty with team=edge yet; is that spelt");
    let reports = weir.http.get("/status").json();
    let mut names: Vec<_> = reports.as_array().unwrap().iter().map(|one| &one["name"]).collect();
    names.sort_by_key(|name| name.as_str());
    assert_eq!(names, ["blog.in", "shop.in"]);

    a_resource_that_loses_its_label_is_ignored(api, &release, weir);
    a_deleted_namespace_holds_up_no_other(api, &release);
    // This one may belong to another release, so its status is not for this one to write.
    assert_eq!(api.get(&path("shop/core"))["status"]["state"], Value::Null);
}

fn a_resource_that_loses_its_label_is_ignored(api: &Api, release: &Release, weir: Weir) {
    let expect_ignored = |weir: &Weir| {
        let message = api.expect_state("shop/in", "IGNORED");
        assert!(message.contains("team=edge"), "{message}");
        assert_eq!(api.ready_and_stalled("shop/in")[0], "False");
        expect_limit(weir, "shop.in", None);
    };
    let label_again = |weir: &Weir| {
        api.apply("shop/in", of_team("edge"), limit(5));
        assert_eq!(api.expect_state("shop/in", "ACCEPTED"), "");
        assert_eq!(api.ready_and_stalled("shop/in"), ["True", "False"]);
        expect_limit(weir, "shop.in", Some(5));
    };
    api.expect_state("shop/in", "ACCEPTED");
    api.apply("shop/in", json!({}), limit(5));
    expect_ignored(&weir);
    label_again(&weir);

    drop(weir);
    api.apply("shop/in", json!({}), limit(5));
    let weir = release.replica(api);
    expect_ignored(&weir);
    label_again(&weir);
}

fn a_deleted_namespace_holds_up_no_other(api: &Api, release: &Release) {
    output(&mut api.kubectl("delete namespace blog --timeout=180s"));
    let weir = release.replica(api);
    assert_eq!(limit_of(&weir, "shop.in", "user=a"), Some(5));
    let warning = weir.process.logged("needs the rights to list and watch");
    assert!(warning.contains("WARN") && warning.contains("blog"), "{warning}");
    let is_reported = || {
        let reports = weir.http.get("/status").body;
        reports.contains("kubernetes:blog") && reports.contains("the namespace cannot be listed")
    };
    assert!(is_reported());

    // The namespaces that answer do not hide the one that refuses.
    api.apply("shop/in", of_team("edge"), limit(6));
    expect_limit(&weir, "shop.in", Some(6));
    assert!(!is_connected(&weir) && !weir.process.log().contains("contact is back"));

    api.create_namespaces("blog");
    api.apply("blog/in", of_team("edge"), limit(7));
    release.upgrade(api, &values());
    expect_limit(&weir, "blog.in", Some(7));
    api.expect_state("blog/in", "ACCEPTED");
    wait_until("every namespace answers", || is_connected(&weir));
    wait_until("the report is gone", || !is_reported());
}
