//! The watcher follows the resources, within the rights that the chart gives it.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::*;
use crate::kubernetes::*;

#[test]
fn it_follows_edits_and_settles_conflicts() {
    let plane = ControlPlane::start();
    plane.api.create_namespaces("shop thief a z");
    let quickstart = std::fs::read_to_string("examples/quickstart.yaml").unwrap();
    let release = plane.api.install(&json!({"limits": {"files": {"app.yaml": quickstart}}}));
    let replicas = [(); 2].map(|()| release.replica(&plane.api));

    a_resource_is_accepted_rejected_and_deleted(&plane.api, &release, &replicas);
    assert_eq!(plane.status_writes(200), 4, "the replicas write each status once");
    the_older_wins_and_no_namespace_takes_anothers_domain(&plane.api, &replicas[0]);
    the_status_warns_of_a_number_and_a_misspelt_annotation(&plane.api);
}

fn a_resource_is_accepted_rejected_and_deleted(api: &Api, release: &Release, replicas: &[Weir]) {
    api.apply("shop/a", json!({}), limit(5));
    assert_eq!(api.expect_state("shop/a", "ACCEPTED"), "");
    replicas.iter().for_each(|replica| expect_limit(replica, "shop.a", Some(5)));

    api.apply("shop/a", json!({}), limit(-1));
    assert_eq!(
        api.expect_state("shop/a", "REJECTED"),
        "kubernetes:shop/a: shop.a: spec.raw.descriptors[0].rateLimit.requestsPerUnit: -1 is negative"
    );
    // This one never saw the good version, and must still agree on the status.
    let late = release.replica(api);
    let deep = (0..150).fold(json!([]), |inner, _| json!([{"key": "k", "descriptors": inner}]));
    let deep = rate_limit_config("shop/deep", json!({}), json!({"raw": {"descriptors": deep}}));
    // It is too deep for the tests' own JSON reader, so kubectl writes and reads it.
    assert_eq!(api.kubectl_on("create", &deep).0, 0);
    api.apply("shop/b", json!({}), limit(7));
    wait_until("the deep one is rejected", || {
        let status = output(&mut api.kubectl("get rlc deep -n shop -o jsonpath={.status}"));
        status.contains("REJECTED") && status.contains("nested too deep")
    });
    api.expect_state("shop/b", "ACCEPTED");
    expect_limit(&late, "shop.b", Some(7));
    expect_limit(&replicas[0], "shop.a", Some(5));
    assert_eq!(limit_of(&replicas[0], "default.quickstart", "user_id=a"), Some(3));

    api.delete(&path("shop/a"));
    expect_limit(&replicas[0], "shop.a", None);
}

fn the_older_wins_and_no_namespace_takes_anothers_domain(api: &Api, weir: &Weir) {
    api.apply("thief/x", in_domain("shop.c"), limit(1));
    api.apply("z/old", in_domain("edge"), limit(2));
    // A creation time has whole seconds, and the name would decide a tie the other way.
    std::thread::sleep(Duration::from_secs(1));
    api.apply("a/new", in_domain("edge"), limit(3));
    api.apply("shop/c", json!({}), limit(4));
    assert!(api.expect_state("thief/x", "REJECTED").contains("belongs to the namespace `shop`"));
    assert!(api.expect_state("a/new", "REJECTED").contains("already given at kubernetes:z/old"));
    expect_limit(weir, "shop.c", Some(4));
    expect_limit(weir, "edge", Some(2));

    api.delete(&path("z/old"));
    api.expect_state("a/new", "ACCEPTED");
    // An annotation changes no generation.
    api.apply("a/new", in_domain("a.own"), limit(3));
    expect_limit(weir, "a.own", Some(3));
}

fn the_status_warns_of_a_number_and_a_misspelt_annotation(api: &Api) {
    let mut spec = limit(5);
    spec["raw"]["descriptors"][0]["value"] = json!(1.1);
    api.apply("shop/version", json!({"annotations": {"weir/domian": "x"}}), spec.clone());
    let message = api.expect_state("shop/version", "ACCEPTED");
    assert!(message.contains("descriptors[0].value: `1.1` is not a string"), "{message}");
    assert!(message.contains("did you mean `weir/domain`?"), "{message}");
    spec["raw"]["descriptors"][0]["value"] = json!(4_111_111_111_111_111_u64);
    api.apply("shop/card", json!({}), spec);
    assert!(api.expect_state("shop/card", "ACCEPTED").contains("value: the number is not a"));
}

#[test]
fn it_outlasts_a_refusal_an_outage_and_a_restore() {
    let mut plane = ControlPlane::start();
    plane.api.create_namespaces("shop");
    let values = json!({"limits": {"resources": {"writeStatus": false}}});
    let release = plane.api.install(&values);
    plane.api.apply("shop/a", json!({}), limit(5));

    output(
        &mut plane.api.kubectl("delete clusterrolebindings -l app.kubernetes.io/managed-by=Helm"),
    );
    let weir = Weir::exactly(release.command(&plane.api));
    let refusal = weir.process.logged("needs the rights to list and watch");
    assert!(refusal.contains("is forbidden"), "{refusal}");
    assert!(!refusal.contains("Status {") && !refusal.contains("Some("), "{refusal}");
    assert_eq!([weir.http.get("/healthcheck").status, weir.http.get("/livez").status], [503, 200]);
    release.upgrade(&plane.api, &values);
    expect_ready(&weir);
    assert_eq!(weir.client().ask("shop.a", "user=b"), "OK 4/5");
    wait_until("it is connected", || is_connected(&weir));

    plane.stop();
    plane.back_up();
    weir.process.logged("Connection refused");
    assert_eq!((is_connected(&weir), weir.http.get("/healthcheck").status), (false, 200));
    assert_eq!(weir.client().ask("shop.a", "user=b"), "OK 3/5");
    plane.resume();
    for amount in 1..=50 {
        plane.api.apply("shop/b", json!({}), limit(amount));
    }
    expect_limit(&weir, "shop.b", Some(50));
    wait_until("both outages and their ends are logged", || {
        let log = weir.process.log();
        ["since there is no contact", "contact is back"].map(|text| log.matches(text).count())
            == [2; 2]
    });

    // Versions go back, and no watch ever reports that `shop/b` is gone.
    plane.stop();
    plane.restore();
    plane.resume();
    plane.api.apply("shop/c", json!({}), limit(6));
    expect_limit(&weir, "shop.c", Some(6));
    expect_limit(&weir, "shop.b", None);
    assert_eq!(weir.client().ask("shop.a", "user=b"), "OK 2/5");
    assert!(plane.audited_requests().iter().all(is_a_read), "writeStatus is off");

    a_failed_connection_names_its_cause_and_no_proxy_is_honoured(&plane.api, &release);
}

fn is_a_read(request: &Value) -> bool {
    request["verb"] == "list" || request["verb"] == "watch"
}

fn a_failed_connection_names_its_cause_and_no_proxy_is_honoured(api: &Api, release: &Release) {
    let start = |exempt| {
        let mut command = release.command(api);
        command.env("HTTPS_PROXY", format!("http://127.0.0.1:{}", free_port()));
        command.env("NO_PROXY", exempt);
        Weir::exactly(command)
    };
    expect_limit(&start("127.0.0.1"), "shop.a", Some(5));
    let refused = start("example.test");
    refused.process.logged("Connection refused");
    assert!(!refused.process.log().contains("ERROR"));
}
