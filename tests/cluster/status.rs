//! A resource's status, conditions and Events tell its author whether it is in force.

use serde_json::{Value, json};

use crate::harness::*;
use crate::kubernetes::*;

#[test]
fn kubectl_learns_whether_the_latest_edit_is_in_force() {
    let plane = ControlPlane::start();
    let api = &plane.api;
    api.create_namespaces("shop");
    let release = api.install(&json!({}));
    let replicas = [(); 2].map(|()| release.replica(api));
    let wait = |name: &str, condition: &str, timeout: &str| {
        let flags = format!("--for=condition={condition} --timeout={timeout}");
        run(&mut api.kubectl(&format!("wait -n shop rlc/{name} {flags}"))).0
    };

    api.apply("shop/good", json!({}), limit(5));
    api.apply("shop/bad", json!({}), typo());
    assert_eq!([wait("good", "Ready", "180s"), wait("bad", "Stalled", "180s")], [0, 0]);
    // With no time to wait, kubectl checks once.
    assert_eq!([wait("good", "Ready", "0"), wait("bad", "Ready", "0")], [0, 1]);
    assert_eq!(api.expect_state("shop/good", "ACCEPTED"), "");
    assert_eq!(api.ready_and_stalled("shop/good"), ["True", "False"]);
    let cause = api.expect_state("shop/bad", "REJECTED");
    assert!(cause.contains("did you mean `requestsPerUnit`?"), "{cause}");
    assert_eq!(api.ready_and_stalled("shop/bad"), ["False", "True"]);

    wait_until("the rejection is an Event", || !events(api, "bad").is_empty());
    let event = &events(api, "bad")[0];
    assert_eq!([&event["type"], &event["reason"]], ["Warning", "Rejected"]);
    assert_eq!(event["message"], cause);
    let described = output(&mut api.kubectl("describe -n shop rlc/bad"));
    let (_, listed) = described.split_once("\nEvents:").unwrap();
    assert!(listed.contains("Rejected"), "{described}");

    // The status of the earlier edit still says that it is ready.
    drop(replicas);
    api.apply("shop/good", json!({}), typo());
    assert_eq!(api.get(&path("shop/good"))["status"]["state"], "ACCEPTED");
    assert_eq!(wait("good", "Ready", "0"), 1);
    let _replica = release.replica(api);
    api.expect_state("shop/good", "REJECTED");
    assert_eq!(wait("good", "Ready", "0"), 1);
    wait_until("that rejection is an Event too", || !events(api, "good").is_empty());
    api.apply("shop/good", json!({}), limit(6));
    assert_eq!(wait("good", "Ready", "180s"), 0);
    assert_eq!(api.ready_and_stalled("shop/good"), ["True", "False"]);
    // Neither the second replica nor the restart repeats an Event.
    assert_eq!(["good", "bad"].map(|name| events(api, name).len()), [1, 1]);

    it_names_itself(&plane);
}

fn events(api: &Api, name: &str) -> Vec<Value> {
    let path = format!("/api/v1/namespaces/shop/events?fieldSelector=involvedObject.name={name}");
    api.get(&path)["items"].as_array().unwrap().clone()
}

fn it_names_itself(plane: &ControlPlane) {
    let object = plane.api.get(&path("shop/good"));
    let entries = object["metadata"]["managedFields"].as_array().unwrap().iter();
    let of_status = entries.filter(|entry| entry["subresource"] == "status");
    assert_eq!(of_status.map(|entry| &entry["manager"]).collect::<Vec<_>>(), ["weir"]);

    let requests = plane.audited_requests();
    assert!(requests.iter().any(|request| request["verb"] == "watch"));
    for request in requests {
        let agent = request["userAgent"].as_str().unwrap_or_default();
        assert_eq!(agent.split('/').next(), Some("weir"), "{request}");
        assert_ne!(request["responseStatus"]["code"], 403, "{request}");
    }
}

#[test]
fn replicas_seldom_race_to_write_a_status() {
    // This is more than one page of a list.
    const AT_START: usize = 520;
    const LATER: usize = 180;
    let plane = ControlPlane::start();
    let api = &plane.api;
    api.create_namespaces("shop");
    let release = api.install(&json!({}));
    let apply = |number| api.apply(&format!("shop/r{number}"), json!({}), limit(5));
    let expect_statuses = |count| {
        wait_until("every status is written", || plane.status_writes(200) >= count);
        let states = output(&mut api.kubectl("get rlc -n shop --no-headers"));
        assert_eq!(states.matches("ACCEPTED").count(), count);
    };

    (0..AT_START).for_each(apply);
    let replicas = [(); 3].map(|()| release.command(api)).map(Weir::exactly);
    expect_statuses(AT_START);
    for replica in &replicas {
        expect_ready(replica);
        let swaps = replica.metric("ratelimit_service_config_load_success");
        assert_eq!((swaps, replica.metric("weir_accepted_documents")), (1, AT_START as u64));
    }
    let at_start = plane.status_writes(409);
    assert!(at_start < AT_START / 4, "{at_start} conflicts");

    (AT_START..AT_START + LATER).for_each(apply);
    expect_statuses(AT_START + LATER);
    let later = plane.status_writes(409) - at_start;
    assert!(later < LATER / 4, "{later} conflicts");
}
