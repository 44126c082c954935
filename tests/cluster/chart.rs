//! The chart and the kustomization as operators use them: installed, upgraded, shared and removed.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{output, run};
use crate::kubernetes::*;

const CHART: &str = "deploy/helm/weir";
/// This is `helm package` of the first release's chart.
const RELEASED_CHART: &str = "tests/cluster/released/weir-0.1.0.tgz";
const CRD: &str =
    "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/ratelimitconfigs.ratelimit.solo.io";

/// Installs or upgrades the release `weir`, and returns the chart's notes.
#[track_caller]
fn upgrade(api: &Api, chart: &str, namespace: &str, flags: &str) -> String {
    output(
        &mut api
            .helm(&format!("upgrade -i weir {chart} --create-namespace -n {namespace} {flags}")),
    )
}

#[track_caller]
fn kubectl(api: &Api, arguments: &str) -> String {
    output(&mut api.kubectl(arguments))
}

fn wait_for_crd(api: &Api) {
    kubectl(api, "wait --for=condition=Established --timeout=180s crd --all");
}

fn may(api: &Api, who: &str, what: &str) -> bool {
    run(&mut api.kubectl(&format!("auth can-i {what} --as {who}"))).0 == 0
}

/// Returns specs with typos, nulls and values of the wrong type at each level of the schema.
fn odd_specs() -> [Value; 4] {
    let limit = json!({"unit": 2, "requestsPerUnit": "5", "requestPerUnit": {"a": null}});
    let rule =
        json!({"key": 1, "value": null, "valu": "x", "rateLimit": limit, "limits": {"a": 1}});
    let actions = json!([{"remoteAddress": null, "other": {}}, null]);
    [
        json!({"typo": 1, "raw": {
            "domain": 7,
            "descriptors": [null, 3, [1], rule, {"descriptors": [rule], "limits": [limit, null]}],
            "setDescriptors": [{"simpleDescriptors": [rule], "rate_limit": limit}],
            "rateLimits": [{"actions": actions, "setActions": "x", "typo": true}],
        }}),
        json!({"raw": {"descriptors": rule, "setDescriptors": null, "rateLimits": "x"}}),
        json!({"raw": [rule]}),
        json!({"raw": null}),
    ]
}

#[test]
fn an_upgrade_from_the_released_chart_keeps_the_disk_and_stores_the_same_resources() {
    let plane = ControlPlane::start();
    let api = &plane.api;
    let redis = || api.get("/apis/apps/v1/namespaces/edge/statefulsets/weir-redis");
    upgrade(api, RELEASED_CHART, "edge", "");
    wait_for_crd(api);
    let before = redis();
    api.apply("default/old", json!({}), limit(5));

    // With this flag, the chart's new values have no defaults.
    upgrade(api, CHART, "edge", "--reuse-values");
    let after = redis();
    assert_eq!(after["metadata"]["uid"], before["metadata"]["uid"]);
    assert_eq!(after["spec"]["volumeClaimTemplates"], before["spec"]["volumeClaimTemplates"]);
    assert_eq!(api.get(&path("default/old"))["spec"], limit(5));
    assert!(may(api, "system:serviceaccount:edge:weir", "watch rlc --all-namespaces"));
    assert!(may(api, "system:serviceaccount:edge:weir", "create events -n default"));

    wait_until("kubectl explains the fields", || {
        run(&mut api.kubectl("explain rlc.spec.raw")).1.contains("setDescriptors")
    });
    let explained = kubectl(api, "explain rlc.spec.raw.descriptors.rateLimit.unit");
    assert!(explained.contains("SECOND, MINUTE"), "{explained}");
    for (name, verb) in [("client", "apply"), ("server", "apply --server-side")] {
        let key = format!("default/{name}");
        for spec in odd_specs() {
            let (status, said) =
                api.kubectl_on(verb, &rate_limit_config(&key, json!({}), spec.clone()));
            assert_eq!(status, 0, "{said}");
            let stored = api.get(&path(&key));
            assert_eq!(stored["status"], json!({"observedGeneration": -1}));
            // A client-side apply leaves out the nulls by itself.
            if name == "server" {
                assert_eq!(stored["spec"], spec);
            }
        }
    }

    upgrade(api, CHART, "edge", "--set limits.resources.writeStatus=false");
    wait_until("a resource has no default status", || {
        api.apply("default/new", json!({}), limit(5));
        let has_status = api.get(&path("default/new")).get("status").is_some();
        api.delete(&path("default/new"));
        !has_status
    });
}

#[test]
fn an_upgrade_keeps_the_password_the_certificate_and_the_replicas() {
    let plane = ControlPlane::start();
    let api = &plane.api;
    for (namespace, mode) in [("server", "--server-side=true"), ("client", "--server-side=false")] {
        let deployment =
            || api.get(&format!("/apis/apps/v1/namespaces/{namespace}/deployments/weir"));
        let generated = || {
            let secrets = format!("/api/v1/namespaces/{namespace}/secrets");
            let webhooks = "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations";
            let webhook = &api.get(&format!("{webhooks}/weir-{namespace}"))["webhooks"][0];
            let certificate = &api.get(&format!("{secrets}/weir-webhook"))["data"];
            assert_eq!(webhook["clientConfig"]["caBundle"], certificate["ca.crt"]);
            let password = &api.get(&format!("{secrets}/weir-redis"))["data"];
            json!([certificate, password, deployment()["spec"]["template"]])
        };
        let flags = format!("{mode} --set webhook.enabled=true,replicas=5");
        upgrade(api, CHART, namespace, &flags);
        let first = generated();

        let autoscale = || {
            upgrade(api, CHART, namespace, &format!("{flags},autoscaling.enabled=true"));
            deployment()["spec"]["replicas"].clone()
        };
        let scale = |count: u8| {
            kubectl(api, &format!("scale deploy weir -n {namespace} --replicas {count}"))
        };
        assert_eq!([autoscale(), autoscale()], [5, 5]);
        scale(7);
        assert_eq!([autoscale(), autoscale()], [7, 7]);
        assert_eq!(generated(), first);

        scale(9);
        output(&mut api.helm(&format!("rollback weir -n {namespace}")));
        assert_eq!(deployment()["spec"]["replicas"], if namespace == "server" { 9 } else { 7 });
    }
}

#[test]
fn two_releases_and_a_subchart_share_a_cluster_and_its_teams_get_rights() {
    let mut plane = ControlPlane::start();
    plane.start_controllers("clusterrole-aggregation");
    let api = &plane.api;
    api.create_namespaces("shop");
    let values = json!({"limits": {"resources": {"namespaces": ["shop"]}}});
    let releases = ["blue", "green"].map(|namespace| api.install_as("weir", namespace, &values));
    releases[0].upgrade(api, &values);
    assert!(upgrade(api, CHART, "third", "").contains("leaves it as it is"));
    assert_eq!(api.get(CRD)["metadata"]["annotations"]["meta.helm.sh/release-namespace"], "blue");
    assert!(
        output(&mut api.helm("get manifest weir -n blue")).contains("CustomResourceDefinition")
    );

    let parent = TempDir::new().unwrap();
    let dependency = json!({"name": "weir", "version": "*", "condition": "weir.enabled"});
    let chart = json!({"apiVersion": "v2", "name": "platform", "version": "1.0.0", "dependencies": [dependency]});
    fs::write(parent.path().join("Chart.yaml"), chart.to_string()).unwrap();
    fs::create_dir(parent.path().join("charts")).unwrap();
    output(Command::new("cp").args(["-r", CHART]).arg(parent.path().join("charts")));
    for (is_enabled, deployments) in [(true, "deployment.apps/limiter\n"), (false, "")] {
        let flags = format!(
            "--set global.region=eu,weir.enabled={is_enabled},weir.fullnameOverride=limiter"
        );
        upgrade(api, parent.path().to_str().unwrap(), "platform", &flags);
        assert_eq!(kubectl(api, "get deploy -n platform -o name"), deployments);
        assert_eq!(
            may(api, "system:serviceaccount:platform:limiter", "watch rlc -n shop"),
            is_enabled
        );
    }

    for (role, may_write) in [("view", false), ("edit", true), ("admin", true)] {
        kubectl(
            api,
            &format!("create rolebinding {role} -n shop --clusterrole {role} --user {role}-user"),
        );
        let user = format!("{role}-user");
        let verb = if may_write { "create" } else { "list" };
        wait_until(&format!("{role} may {verb}"), || {
            may(api, &user, &format!("{verb} rlc -n shop"))
        });
        assert_eq!(may(api, &user, "delete rlc -n shop"), may_write);
        assert!(!may(api, &user, "patch rlc --subresource status -n shop"));
        assert!(!may(api, &user, "list rlc -n default"));
    }

    api.apply("shop/app", json!({}), limit(5));
    expect_limit(&releases[0].replica(api), "shop.app", Some(5));
    output(&mut api.helm("uninstall weir -n blue"));
    expect_limit(&releases[1].replica(api), "shop.app", Some(5));
}

#[test]
fn the_documented_removal_of_the_kustomization_spares_the_limits() {
    let mut plane = ControlPlane::start();
    plane.start_controllers("namespace");
    let api = &plane.api;
    kubectl(api, "apply -k deploy/kubernetes");
    wait_for_crd(api);
    api.apply("default/app", json!({}), limit(5));

    let page = fs::read_to_string("docs/deployment.md").unwrap();
    let command = page.lines().find_map(|line| line.strip_prefix("kubectl delete -k ")).unwrap();
    kubectl(api, &format!("delete -k {}", command.replace('\'', "")));
    assert!(!kubectl(api, "get namespaces,clusterroles -o name").contains("weir"));
    assert_eq!(api.get(CRD)["metadata"].get("deletionTimestamp"), None);
    assert_eq!(api.get(&path("default/app"))["spec"], limit(5));
}
