//! Quota groups, on which Envoy AI Gateway builds its tenant quotas.

use serde_json::{Value, json};

use crate::harness::*;
use crate::support::proxy::Proxy;

/// On each model a team may make two calls or four, and all teams together fifty.
fn config(algorithm: &str) -> String {
    let model = |name, amount| {
        let limit = format!("unit: year, algorithm: {algorithm}, count_denied: false");
        format!(
            "
  - key: model_name_override
    value: {name}
    descriptors:
    - {{key: team, quota_mode: true, rate_limit: {{name: {name}, requests_per_unit: {amount}, {limit}}}}}
    - {{key: pool, quota_mode: true, metadata: {{{name}: open}}, rate_limit: {{requests_per_unit: 50, {limit}}}}}"
        )
    };
    format!(
        "domain: app\ndescriptors:\n- key: backend_name\n  descriptors:{}{}",
        model("big", 2),
        model("mini", 4)
    )
}

/// The team's descriptor and the pool's, for each of these models.
fn descriptors(team: &str, models: &[&str]) -> String {
    let both = |model| {
        let start = format!("backend_name=ai/east,model_name_override={model}");
        format!("{start},team={team} {start},pool=all")
    };
    models.iter().map(both).collect::<Vec<_>>().join(" ")
}

fn a_team_gets_its_quota_and_no_more(store: &str) {
    for algorithm in ALGORITHMS {
        let weir = Weir::serve(&config(algorithm), &format!("--store {store} {LONG_TIMEOUTS}"));
        let answers = |call: String| (0..10).map(|_| weir.ask(&call)).collect::<Vec<_>>();
        let allowed =
            |answers: &[String]| answers.iter().filter(|one| one.starts_with("OK")).count();

        let one_model = answers(descriptors("red", &["big"]));
        assert_eq!((allowed(&one_model), &*one_model[9]), (2, "OVER 0/2 48/50"), "{algorithm}");
        let either = answers(descriptors("blue", &["big", "mini"]));
        assert_eq!((allowed(&either), &*either[9]), (4, "OVER 0/2 44/50 0/4 46/50"), "{algorithm}");
    }
}

#[test]
fn in_memory() {
    a_team_gets_its_quota_and_no_more("memory");
}

#[test]
fn on_redis_and_behind_a_sentinel() {
    let master = Redis::start();
    a_team_gets_its_quota_and_no_more(&master.url());
    master.run("FLUSHALL");
    let watcher = sentinel(&master, 1, "");
    a_team_gets_its_quota_and_no_more(&format!("redis+sentinel://{}/main", watcher.address()));
}

#[test]
fn on_a_cluster() {
    a_team_gets_its_quota_and_no_more(&Cluster::start().url());
}

#[test]
fn behind_a_proxy() {
    a_team_gets_its_quota_and_no_more(&Proxy::twemproxy(false).url());
    a_team_gets_its_quota_and_no_more(&Proxy::envoy(false).url());
}

#[test]
fn the_gateway_is_told_which_backends_have_room() {
    let weir = Weir::serve(&config("fixed_window"), "--dynamic-metadata");
    let call = request("app", &descriptors("red", &["big", "mini"]));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut body = json!({"domain": "app", "descriptors": []});
    for descriptor in &call.descriptors {
        let entries = descriptor
            .entries
            .iter()
            .map(|one| json!({"key": text(&one.key), "value": text(&one.value)}));
        body["descriptors"]
            .as_array_mut()
            .unwrap()
            .push(json!({"entries": entries.collect::<Value>()}));
    }
    let told = [(); 5].map(|()| {
        let fields = &weir.http.send("POST", "/json", &body).json()["dynamicMetadata"];
        json!([fields["passedBackends"], fields["metadata"]])
    });
    let backend = |model| json!({"backend_name": "ai/east", "model_name_override": model});
    assert_eq!(
        told[1],
        json!([[backend("big"), backend("mini")], {"big": "open", "mini": "open"}])
    );
    assert_eq!(told[2], json!([[backend("mini")], {"mini": "open"}]));
    assert_eq!(told[4], json!([null, null]));
}

#[test]
fn usage_and_events_say_when_a_spent_quota_did_not_deny() {
    let mut server = Weir::serve(&config("fixed_window"), "--admin-open --events stdout");
    let call = descriptors("red", &["big", "mini"]);
    (0..4).for_each(|_| assert!(server.ask(&call).starts_with("OK")));
    let usage = server.http.get("/admin/usage?entry=team=red&rule=big").json();
    assert_eq!(usage["counters"][0]["quota_mode"], true, "{usage}");
    assert!(usage["warning"].as_str().unwrap().contains("another quota group has remaining quota"));
    let table =
        output(&mut weir(&format!("admin usage team=red --server http://{}", server.http.address)));
    assert!(table.contains("OVER QUOTA") && !table.contains("LIMITED"), "{table}");

    (0..2).for_each(|_| assert!(server.ask(&call).starts_with("OVER")));
    let summary = |event: &Value| {
        let data = &event["data"];
        format!("{} {} {}", data["tierId"], data["enforce"], data["notEnforcedReason"])
    };
    let mut events: Vec<_> = stop_and_read_events(&mut server).iter().map(summary).collect();
    events.sort();
    assert_eq!(
        events,
        [r#""big" false "QUOTA_MODE""#, r#""big" true null"#, r#""mini" true null"#]
    );
}

#[test]
fn explain_says_when_a_quota_denies() {
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    std::fs::write(&file, config("fixed_window")).unwrap();
    for (models, reason) in [
        (&["big"][..], "only quota group, so it denies when it is over"),
        (&["big", "mini"], "denied only when all 2 of its quota groups are over"),
    ] {
        let flags = descriptors("red", models).replace(' ', " --descriptor ");
        let text =
            output(&mut weir(&format!("explain {} --descriptor {flags}", file.path().display())));
        assert_eq!(text.matches(reason).count(), 2 * models.len(), "{text}");
    }
}
