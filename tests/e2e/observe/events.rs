//! CloudEvents, to standard output, a webhook and a real NATS server.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::harness::*;

const CONFIG: &str = "
kind: RateLimitConfig
metadata: {name: app, annotations: {weir/domain: app}}
spec:
  raw:
    descriptors:
    - {key: user_id, rateLimit: &two {name: fixed, unit: YEAR, requestsPerUnit: 2}}
    - {key: sliding, rateLimit: {<<: *two, name: sliding, algorithm: SLIDING_WINDOW}}
    - {key: bucket, shadowMode: true, rateLimit: {<<: *two, name: bucket, algorithm: TOKEN_BUCKET}}
    - {key: header_match, value: api, descriptors: [{key: tenant_id, rateLimit: {<<: *two, name: tenant, requestsPerUnit: 5}}]}
    rateLimits:
    - actions:
      - headerValueMatch:
          descriptorValue: api
          headers:
          - {name: ':path', prefixMatch: /api}
          - {name: ':method', exactMatch: POST}
          - {name: ':path', exactMatch: /api/health, invertMatch: true}
      - requestHeaders: {headerName: x-tenant, descriptorKey: tenant_id}
";

/// Refuses its first `failures` posts.
fn webhook(failures: usize) -> (String, Arc<Mutex<Vec<Value>>>) {
    let (events, posts) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Mutex::new(0..)));
    let received = events.clone();
    let take = async move |headers: HeaderMap, body: String| {
        if posts.lock().next() < Some(failures) {
            return StatusCode::SERVICE_UNAVAILABLE;
        }
        assert!(headers["content-type"].as_bytes().starts_with(b"application/cloudevents+json"));
        received.lock().push(serde_json::from_str(&body).unwrap());
        StatusCode::ACCEPTED
    };
    (
        format!(
            "http://127.0.0.1:{}/hook",
            serve_http(axum::Router::new().route("/hook", axum::routing::post(take)))
        ),
        events,
    )
}

fn by_tier(mut events: Vec<Value>) -> Vec<Value> {
    events.sort_by_key(|event| event["data"]["tierId"].to_string());
    events
}

#[test]
fn two_replicas_give_one_valid_event_for_each_breach_on_every_sink() {
    let (redis, port, (hook, posted)) = (Redis::start(), free_port(), webhook(2));
    let _nats = Process::listening(
        tool("nats-server").args([
            "-a",
            "127.0.0.1",
            "-p",
            &port.to_string(),
            "--user",
            "weir",
            "--pass",
            "p@ss",
        ]),
        port,
    );
    let (_client, mut subscription) = RUNTIME.block_on(async {
        let client =
            async_nats::ConnectOptions::with_user_and_password("weir".into(), "p@ss".into())
                .connect(format!("127.0.0.1:{port}"))
                .await
                .unwrap();
        let subscription = client.subscribe("system-events.rate-limit").await.unwrap();
        client.flush().await.unwrap();
        (client, subscription)
    });
    let sinks =
        format!("--events stdout --events {hook} --events nats://weir:p%40ss@127.0.0.1:{port}");
    let mut replicas = [(); 2].map(|()| {
        Weir::serve(
            CONFIG,
            &format!("--store {} {LONG_TIMEOUTS} --admin-open {sinks}", redis.url()),
        )
    });
    for replica in &replicas {
        replica.http.send("PUT", "/admin/rate-limit/quota/key/tier", json!({"tier": "free"}));
    }

    let kinds = |number| {
        request(
            "app",
            [
                "user_id=zed",
                "sliding=s",
                "bucket=b",
                "api_key=key",
                "header_match=api,tenant_id=acme",
            ][number as usize % 5],
        )
    };
    assert_eq!(Load::of(&replicas.each_ref(), 16, 1000, kinds).finish().ok, 2 + 2 + 200 + 100 + 5);

    // Stopping flushes, so nothing is still to come.
    let printed = by_tier(replicas.iter_mut().flat_map(stop_and_read_events).collect());
    let next = |_| {
        RUNTIME
            .block_on(async {
                tokio::time::timeout(Duration::from_secs(30), subscription.next()).await
            })
            .unwrap()
            .unwrap()
    };
    assert_eq!(
        by_tier(
            printed
                .iter()
                .map(next)
                .map(|message| serde_json::from_slice(&message.payload).unwrap())
                .collect()
        ),
        printed
    );
    assert_eq!(by_tier(posted.lock().clone()), printed);

    assert_eq!(schema_errors("tests/e2e/observe/event.schema.json", &printed), [""; 5]);
    let summary = |event: &Value| {
        json!([
            event["data"]["tierId"],
            event["data"]["appliesTo"],
            event["data"]["enforce"],
            event["tenantid"]
        ])
    };
    let expected = json!([
        ["bucket", "TENANT", false, "unknown"],
        ["fixed", "USER", true, "unknown"],
        ["free", "USER", true, "unknown"],
        ["sliding", "TENANT", true, "unknown"],
        ["tenant", "TENANT", true, "acme"],
    ]);
    assert_eq!(printed.iter().map(summary).collect::<Value>(), expected);
    assert_eq!((&printed[0]["userid"], &printed[1]["userid"]), (&json!("unknown"), &json!("zed")));
    assert_eq!(printed[2]["data"]["entries"][0]["key"], "api_key");
    assert!(printed[1]["data"]["validUntil"].as_str().unwrap().ends_with("-01-01T00:00:00Z"));
}

#[test]
fn an_event_names_the_top_users_and_the_rules_paths() {
    let mut weir = Weir::serve(CONFIG, "--events stdout --event-type my.type --event-source /mine");
    for user in ["ann", "bob", "ann", "eve", "ann", "bob", "bob", "bob"] {
        weir.ask(&format!("header_match=api,tenant_id=acme x=y,user_id={user}"));
    }
    let [event] = &stop_and_read_events(&mut weir)[..] else { panic!("{}", weir.process.log()) };
    assert_eq!([&event["type"], &event["source"], &event["userid"]], ["my.type", "/mine", "bob"]);
    assert_eq!(
        event["data"]["users"],
        json!([{"userId": "ann", "requests": 3}, {"userId": "bob", "requests": 2}, {"userId": "eve", "requests": 1}])
    );
    assert_eq!(
        event["data"]["includes"],
        json!([{"path": "/api", "pathType": "PREFIX", "method": "POST"}])
    );
    assert_eq!(event["data"]["excludes"], json!([{"path": "/api/health", "pathType": "EXACT"}]));
}

#[test]
fn an_event_names_the_counters_entries_and_the_callers_trace() {
    const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let config = "
domain: app
descriptors:
- {key: remote_address, rate_limit: {name: a, unit: year, requests_per_unit: 0}}
- {key: api_key, rate_limit: {name: b, unit: year, requests_per_unit: 0}}
";
    let mut weir = Weir::serve(config, "--events stdout");
    for (trace, key, value) in
        [(TRACE, "remote_address", "192.0.2.1"), ("00-no-trace-01", "api_key", "hunter2")]
    {
        let body =
            json!({"domain": "app", "descriptors": [{"entries": [{"key": key, "value": value}]}]});
        weir.http.with(format!("traceparent: {trace}")).send("POST", "/json", body);
    }
    let events = by_tier(stop_and_read_events(&mut weir));
    assert_eq!(schema_errors("tests/e2e/observe/event.schema.json", &events), [""; 2]);
    assert_eq!(
        events[0]["data"]["entries"],
        json!([{"key": "remote_address", "value": "192.0.2.1"}])
    );
    assert_eq!(events[1]["data"]["entries"], json!([{"key": "api_key", "value": "…f52fbd32b2b3"}]));
    assert_eq!((&events[0]["traceparent"], events[1].get("traceparent")), (&json!(TRACE), None));
}

#[test]
fn dead_and_slow_sinks_lose_no_decision_and_their_queues_are_bounded() {
    let slow = serve_http(axum::Router::new().fallback(std::future::pending::<()>));
    let sinks = format!(
        "--events http://127.0.0.1:{slow}/hunter2 --events http://127.0.0.1:{}/hunter2 --events nats://a:hunter2@127.0.0.1:{}",
        free_port(),
        free_port()
    );
    let weir = Weir::serve(&yearly(0), &sinks);
    let tally =
        Load::of(&[&weir], 32, 6000, |number| request("app", &format!("user={number}"))).finish();
    assert_eq!((tally.over, tally.errors), (6000, 0));
    for (sink, in_flight) in [("webhook", 8), ("webhook-2", 8), ("nats", 64)] {
        eventually("the excess is dropped", || {
            weir.metric(&format!(r#"weir_events_dropped_total{{sink="{sink}"}}"#))
                >= 6000 - 4096 - in_flight
        });
        assert_eq!(weir.metric(&format!(r#"weir_events_sent_total{{sink="{sink}"}}"#)), 0);
    }
    assert!(
        weir.process.log().contains("cannot send events")
            && !weir.process.log().contains("hunter2")
    );
}

#[test]
fn an_event_about_one_caller_is_not_about_the_tenant() {
    let cases = [
        ("key: remote_address", "remote_address=192.0.2.1", "USER"),
        ("key: peer", "peer=192.0.2.1", "USER"),
        ("key: masked_remote_address", "masked_remote_address=2001:db8::/64", "USER"),
        ("key: office, value_cidr: 10.0.0.0/8", "office=10.0.0.1", "USER"),
        ("key: api_key", "api_key=k", "USER"),
        (
            "key: masked_remote_address, value: 0.0.0.0/0",
            "masked_remote_address=0.0.0.0/0",
            "TENANT",
        ),
        (
            "key: remote_address, value_cidr: 10.0.0.0/8, share_threshold: true",
            "remote_address=10.0.0.1",
            "TENANT",
        ),
        ("key: tenant_id", "tenant_id=acme", "TENANT"),
    ];
    let mut config = "domain: app\ndescriptors:\n".to_owned();
    for (index, (step, ..)) in cases.iter().enumerate() {
        config += &format!(
            "- {{{step}, rate_limit: {{name: rule{index}, unit: year, requests_per_unit: 0}}}}\n"
        );
    }
    let mut weir = Weir::serve(&config, "--events stdout --ip-entry peer");
    for (_, descriptor, _) in cases {
        weir.ask(&format!("{descriptor} tenant_id=acme"));
    }
    let events = by_tier(stop_and_read_events(&mut weir));
    let told: Vec<_> =
        events.iter().map(|event| event["data"]["appliesTo"].as_str().unwrap()).collect();
    assert_eq!(told, cases.map(|(.., applies_to)| applies_to));
}
