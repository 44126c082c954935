//! Config over xDS, from a stand-in server.

use std::fs;
use std::time::Instant;

use prost::Message;
use prost_types::Any;

use crate::harness::proto::config::{RateLimitConfig, RateLimitDescriptor, RateLimitPolicy};
use crate::harness::*;

const CONNECTED: &str = r#"weir_source_connected{source="xds"}"#;

fn users(domain: &str, limit: u32) -> Any {
    resource(domain, &format!("[{{key: user, limit: {limit}}}]"))
}

fn follow(server: &str, flags: &str) -> Weir {
    Weir::start(weir(&format!("serve --xds {server} {flags}")))
}

#[test]
fn snapshots_come_and_go_and_usage_stays() {
    let ads = Ads::start();
    let weir = follow(
        &ads.address(),
        "--xds-node-id edge --xds-node-metadata a=1 --xds-header authorization:hunter2",
    );
    assert_eq!(weir.ask("user=ann"), "Unavailable: no config is loaded yet");
    assert_eq!(weir.http.get("/healthcheck").status, 503);

    ads.push("1", vec![users("app", 3), users("other", 1)], 1);
    assert_eq!(
        [weir.ask("user=ann"), weir.client().ask("other", "user=ann")],
        ["OK 2/3", "OK 0/1"]
    );
    eventually("it is ready", || weir.http.get("/healthcheck").status == 200);
    let node = ads.requests().remove(0).node.unwrap();
    assert!(node.id == "edge" && node.metadata.unwrap().fields.contains_key("a"));
    assert_eq!(ads.headers()["authorization"], "hunter2");

    let hits = r#"ratelimit_service_rate_limit_total_hits{domain="app",key1="user"}"#;
    ads.push("2", vec![users("other", 1), users("app", 3)], 1);
    assert_eq!([hits, "ratelimit_service_config_load_success"].map(|one| weir.metric(one)), [1, 1]);
    ads.push("3", vec![users("app", 9)], 1);
    assert_eq!([weir.ask("user=ann"), weir.client().ask("other", "user=ann")], ["OK 7/9", "OK -"]);
    assert_eq!(weir.metric(hits), 2);
    let status = weir.http.get("/status").json();
    assert_eq!([&status[0]["file"], &status[0]["state"]], ["xds:app", "ACCEPTED"]);
    ads.push("4", vec![], 1);
    assert_eq!(weir.ask("user=ann"), "OK -");
}

#[test]
fn beside_files_only_the_unknown_domains_wait() {
    let ads = Ads::start();
    let weir = Weir::serve(&yearly(2), &format!("--xds {}", ads.address()));
    assert_eq!(weir.ask("user=ann"), "OK 1/2");
    assert!(weir.client().ask("other", "user=ann").starts_with("Unavailable"));
    ads.push("1", vec![users("other", 1)], 1);
    assert_eq!(
        [weir.ask("user=ann"), weir.client().ask("other", "user=ann")],
        ["OK 0/2", "OK 0/1"]
    );
}

#[test]
fn a_bad_resource_fails_alone_and_the_server_is_told_without_a_hot_loop() {
    let ads = Ads::start();
    let weir = follow(&ads.address(), "");
    ads.push("1", vec![users("app", 100), users("other", 1)], 1);
    let mut cut_short = users("app", 5);
    cut_short.value.pop();
    let faults = [
        (resource("app", "[{key: user, limit: 5, unit: 0}]"), "`unit` is missing"),
        (
            resource("app", "[{key: user, limit: 5}, {key: user, limit: 6}]"),
            "duplicate descriptor `user`",
        ),
        (cut_short, "failed to decode"),
        (Any { type_url: "novel".into(), ..users("app", 5) }, "is no RateLimitConfig"),
    ];
    for (round, (bad, cause)) in (2..).zip(faults) {
        let since = Instant::now();
        ads.set(&round.to_string(), vec![bad, users("other", round)]);
        let refusals = || {
            let mut all = ads.requests();
            all.retain(|one| {
                one.error_detail.as_ref().is_some_and(|error| error.message.contains(cause))
            });
            all
        };
        eventually(cause, || refusals().len() >= 3);
        assert!(since.elapsed().as_millis() >= 1000, "each repeat waits");
        assert!(refusals().iter().all(|refusal| refusal.version_info == "1"));
        assert_eq!(weir.ask("user=ann"), format!("OK {}/100", 101 - round));
        assert_eq!(
            weir.client().ask("other", &format!("user={round}")),
            format!("OK {}/{round}", round - 1)
        );
        assert_eq!(weir.process.log().matches(cause).count(), 1);
    }
    ads.push("9", vec![users("app", 5)], 1);
    assert_eq!(weir.ask("user=ann"), "OK 0/5");
}

#[test]
fn a_rollback_to_the_accepted_version_undoes_the_good_part_of_a_bad_snapshot() {
    let ads = Ads::start();
    let weir = follow(&ads.address(), "");
    let good = vec![users("app", 100), users("other", 1)];
    ads.push("1", good.clone(), 1);
    ads.set("2", vec![users("app", 5000), resource("other", "[{key: user, limit: 5, unit: 0}]")]);
    eventually("the good part is in force", || weir.ask("user=ann").ends_with("/5000"));
    ads.set("1", good);
    eventually("it is undone", || weir.ask("user=ann").ends_with("/100"));
    assert!(!weir.process.log().contains("no contact"));
}

#[test]
fn an_outage_is_logged_once_and_a_restarted_server_is_followed_under_the_same_version() {
    let mut ads = Ads::start();
    let (port, weir) = (ads.port, follow(&ads.address(), ""));
    for round in 1..=2 {
        ads.push("1", vec![users("app", 10 * round)], 1);
        assert_eq!(weir.metric(CONNECTED), 1);
        drop(ads);
        eventually("it notices", || {
            weir.process.log().matches("refused").count() == round as usize
        });
        assert_eq!(weir.metric(CONNECTED), 0);
        assert_eq!(weir.ask("user=ann"), format!("OK {}/{}", 9 * round, 10 * round));
        assert_eq!(
            weir.process.log().matches("its last config stays in force").count(),
            round as usize
        );
        ads = Ads::on(port, None);
    }
}

#[test]
fn a_silent_server_is_noticed() {
    // It accepts connections, and never reads them.
    let mute = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let weir = follow(&mute.local_addr().unwrap().to_string(), "");
    assert!(weir.process.logged("it has gone silent").contains("WARN"));
}

#[test]
fn a_client_certificate_can_rotate() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let ads = Ads::on(free_port(), Some((&ours.issue("control.test"), &ours.ca)));
    ads.set("1", vec![users("app", 2)]);
    let (client, fresh) = (theirs.issue("weir"), ours.issue("weir"));
    let flags = |ca| {
        format!(
            "--xds-tls-ca {ca} --xds-tls-name control.test --xds-tls-cert {} --xds-tls-key {}",
            client.cert, client.key
        )
    };
    follow(&ads.address(), &flags(&theirs.ca)).process.logged("UnknownIssuer");

    let weir = follow(&ads.address(), &flags(&ours.ca));
    weir.process.logged("no contact with the xDS server");
    fs::copy(fresh.cert, &client.cert).and_then(|_| fs::copy(fresh.key, &client.key)).unwrap();
    eventually("it is let in", || weir.ask("user=ann") == "OK 1/2");
}

#[test]
fn ten_thousand_routes() {
    let route = |number| {
        format!(
            "- {{key: r{number}/*, value: r{number}/*, descriptors: [{{key: rule-0-match-0, limit: {number}}}]}}\n"
        )
    };
    let ads = Ads::start();
    let weir = follow(&ads.address(), "");
    ads.push("1", vec![resource("app", &(1..=10_000).map(route).collect::<String>())], 1);
    assert_eq!(weir.ask("r9999/*=r9999/*,rule-0-match-0=a"), "OK 9998/9999");
}

#[test]
fn a_rule_with_128_header_matches_is_enforced_and_a_deeper_one_is_left_out_alone() {
    let keys = |route: &str, headers| {
        let matches = (0..headers).map(|number| format!("rule-0-match-{number}"));
        [route.to_owned()].into_iter().chain(matches).collect::<Vec<_>>()
    };
    let chain = |keys: Vec<String>| {
        let mut rate_limit =
            Some(RateLimitPolicy { unit: 6, requests_per_unit: 1, ..Default::default() });
        let mut descriptors = Vec::new();
        for key in keys.into_iter().rev() {
            let rate_limit = rate_limit.take();
            descriptors =
                vec![RateLimitDescriptor { key, rate_limit, descriptors, ..Default::default() }];
        }
        descriptors
    };
    let routes = [("short", 1), ("usual", 32), ("most", 128), ("longest", 159), ("beyond", 160)];
    let config = RateLimitConfig {
        name: "app".into(),
        domain: "app".into(),
        descriptors: routes
            .iter()
            .flat_map(|(route, headers)| chain(keys(route, *headers)))
            .collect(),
    };
    let (ads, redis) = (Ads::start(), Redis::start());
    ads.set("1", vec![Any { value: config.encode_to_vec(), ..users("app", 1) }]);
    for store in ["memory".into(), redis.url()] {
        let weir = follow(&ads.address(), &format!("--store {store} {LONG_TIMEOUTS}"));
        weir.process.logged("the rule `beyond > rule-0-match-0 > rule-0-match-1 > …` is left out");
        for (route, headers) in &routes[..4] {
            let call = keys(route, *headers).join("=a,") + "=a";
            let other = format!("{call}b");
            assert_eq!(
                [&call, &call, &other].map(|call| weir.ask(call)),
                ["OK 0/1", "OVER 0/1", "OK 0/1"]
            );
        }
    }
    assert!(ads.requests().iter().all(|request| request.error_detail.is_none()));
}

#[test]
fn an_export_has_the_rules_in_force_from_every_source() {
    let item = |name: &str, unit: &str| {
        format!(
            "- {{kind: RateLimitConfig, metadata: {{name: {name}, uid: u}}, spec: {{raw: {{descriptors: \
             [{{key: api_key, value: 1.10, rateLimit: {{unit: {unit}, requestsPerUnit: 2}}}}]}}}}}}\n"
        )
    };
    let list = |unit| format!("kind: List\nitems:\n{}{}", item("a", "DAY"), item("b", unit));
    let ads = Ads::start();
    let server = Weir::serve(&list("HOUR"), &format!("--xds {} --admin-open", ads.address()));
    ads.push("1", vec![users("other", 7)], 1);
    fs::write(server.file("limits.yaml"), list("EON")).unwrap();
    eventually("the edit is rejected", || server.http.get("/status").body.contains("REJECTED"));

    let text = output(&mut weir(&format!("admin export --server http://{}", server.http.address)));
    assert!(text.contains("# From xds:other") && text.contains("overdraft: true"), "{text}");
    assert!(!text.contains("uid") && !text.contains("EON"), "{text}");
    let copy = Weir::serve(&text, "");
    assert_eq!(copy.http.get("/rlconfig").body, server.http.get("/rlconfig").body);
    assert_eq!(copy.client().ask("default.b", "api_key=1.10"), "OK 1/2");
    // The export is not masked, so a server that has no token must refuse it.
    assert_eq!(copy.http.get("/admin/export").status, 403);
}
