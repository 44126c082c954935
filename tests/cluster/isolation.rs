//! One team's resource never takes another's out of force.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::*;
use crate::kubernetes::*;

fn spec(rules: &[Value]) -> Value {
    json!({"raw": {"descriptors": rules}})
}

#[test]
fn a_clash_in_a_shared_domain_harms_only_its_author() {
    let plane = ControlPlane::start();
    plane.api.create_namespaces("blog shop");
    let release = plane.api.install(&json!({}));
    let weir = release.replica(&plane.api);
    a_rule_that_another_resource_shadows_gets_a_warning(&plane.api, &weir);
    an_edit_of_an_older_resource_does_not_evict_the_incumbent(&plane.api, &release, weir);
}

fn a_rule_that_another_resource_shadows_gets_a_warning(api: &Api, weir: &Weir) {
    api.apply("shop/cart", json!({}), limit(5));
    assert_eq!(api.expect_state("shop/cart", "ACCEPTED"), "");
    let shadowed =
        json!({"key": "generic_key", "value": "shop.cart", "descriptors": [rule("user", 1)]});
    api.apply("blog/shadowed", in_domain("crd"), spec(&[shadowed]));
    let warning = api.expect_state("blog/shadowed", "ACCEPTED");
    assert!(warning.contains("shop.cart"), "{warning:?}");
    assert_eq!(limit_of(weir, "crd", "generic_key=shop.cart,user=a"), Some(5));

    // The warning follows the other resource, though this one is not edited.
    api.delete(&path("shop/cart"));
    wait_until("the warning is gone", || api.expect_state("blog/shadowed", "ACCEPTED").is_empty());
    assert_eq!(limit_of(weir, "crd", "generic_key=shop.cart,user=a"), Some(1));
}

fn an_edit_of_an_older_resource_does_not_evict_the_incumbent(
    api: &Api,
    release: &Release,
    weir: Weir,
) {
    let limits = |weir: &Weir| {
        ["author=a", "user=a", "coupon=a"].map(|descriptor| limit_of(weir, "edge", descriptor))
    };
    api.apply("blog/older", in_domain("edge"), spec(&[rule("author", 3)]));
    // A creation time has whole seconds.
    std::thread::sleep(Duration::from_secs(1));
    api.apply("shop/incumbent", in_domain("edge"), spec(&[rule("user", 5), rule("coupon", 7)]));
    api.expect_state("blog/older", "ACCEPTED");
    api.expect_state("shop/incumbent", "ACCEPTED");

    api.apply("blog/older", in_domain("edge"), spec(&[rule("author", 4), rule("user", 900)]));
    let cause = api.expect_state("blog/older", "REJECTED");
    assert!(cause.contains("shop/incumbent"), "{cause}");
    assert_eq!(limits(&weir), [Some(3), Some(5), Some(7)]);

    // A new replica never saw the order of the edits.
    let newer = release.replica(api);
    assert_eq!(limits(&newer)[1..], [Some(5), Some(7)]);
    wait_until("it has the earlier version too", || limits(&newer) == limits(&weir));

    // With an empty Redis, only the cluster can say which of the two was in force.
    drop([weir, newer]);
    release.upgrade(api, &json!({"replicas": 1, "store": {"url": "memory"}}));
    let alone = release.replica(api);
    assert_eq!(limits(&alone)[1..], [Some(5), Some(7)]);
    assert_eq!(api.expect_state("shop/incumbent", "ACCEPTED"), "");

    api.delete(&path("shop/incumbent"));
    api.expect_state("blog/older", "ACCEPTED");
    assert_eq!(limits(&alone), [Some(4), Some(900), None]);
}

#[test]
fn the_resources_past_the_memory_bound_are_rejected_alone() {
    let plane = ControlPlane::start();
    let api = &plane.api;
    api.create_namespaces("blog shop");
    let release = api.install(&json!({}));
    let weir = release.replica(api);
    api.apply("shop/before", json!({}), limit(5));
    api.expect_state("shop/before", "ACCEPTED");

    // With Unicode classes, each of these short regexes compiles to megabytes.
    let heavy_rule = |number| {
        let mut rule = rule("path", 9);
        rule["valueRegex"] = format!(r"(?u)/v{number}/posts/\w{{1,32}}").into();
        rule
    };
    let mut accepted = Vec::new();
    for resource in 0..10 {
        let first = resource * 30;
        let rules: Vec<_> = (first..first + 30).map(heavy_rule).collect();
        let key = format!("blog/heavy{resource}");
        api.apply(&key, json!({}), spec(&rules));
        wait_until("it has a state", || api.get(&path(&key))["status"]["state"].is_string());
        let domain = key.replace('/', ".");
        let enforced = limit_of(&weir, &domain, &format!("path=/v{first}/posts/a"));
        if enforced.is_some() {
            accepted.push(key);
        } else {
            let cause = api.expect_state(&key, "REJECTED");
            assert!(
                cause.contains("of memory") && cause.contains("--kubernetes-max-mib"),
                "{cause}"
            );
        }
    }
    assert!((1..10).contains(&accepted.len()), "{accepted:?}");

    api.apply("shop/after", json!({}), limit(6));
    for key in accepted.iter().map(String::as_str).chain(["shop/before", "shop/after"]) {
        api.expect_state(key, "ACCEPTED");
    }
    expect_limit(&weir, "shop.before", Some(5));
    expect_limit(&weir, "shop.after", Some(6));
}
