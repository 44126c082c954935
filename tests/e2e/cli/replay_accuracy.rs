//! `weir replay` denies what a real Envoy and Weir deny, and what a naive model does.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use crate::harness::replay::{ADDRESS, ReplayFolder, START_MS, config, envoy_line};
use crate::harness::*;

/// Each rule's denials of each identity.
fn denials(report: &Value) -> BTreeMap<(String, String), u64> {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let of_rule = |rule: &Value| {
        let worst = rule["worst"].as_array().unwrap().iter();
        worst
            .map(|one| {
                ((text(&rule["rule"]), text(&one["identity"])), one["denied"].as_u64().unwrap())
            })
            .collect::<Vec<_>>()
    };
    report["rules"].as_array().unwrap().iter().flat_map(of_rule).collect()
}

#[test]
fn envoys_own_log_gives_the_denials_that_envoy_gave() {
    let login =
        "{headerValueMatch: {descriptorValue: v, headers: [{name: ':path', prefixMatch: /login}]}}";
    let agent = "{requestHeaders: {headerName: user-agent, descriptorKey: agent}}";
    let raw = format!(
        "descriptors: [
          {{key: remote_address, rateLimit: {{name: address, unit: YEAR, requestsPerUnit: 30}}}},
          {{key: agent, rateLimit: {{name: agent, unit: YEAR, requestsPerUnit: 35, algorithm: TOKEN_BUCKET}}}},
          {{key: header_match, descriptors: [{{key: remote_address, rateLimit: {{name: login, unit: YEAR, requestsPerUnit: 9, algorithm: SLIDING_WINDOW}}}}]}}],
         rateLimits: [{{actions: [{ADDRESS}]}}, {{actions: [{agent}]}}, {{actions: [{login}, {ADDRESS}]}}]"
    );
    stay_inside_window(86_400);
    let server = Weir::serve(&config(&raw), &format!("--dynamic-metadata {LONG_TIMEOUTS}"));
    let paths = format!("{} --trusted-hops 1", server.file("limits.yaml").display());
    let envoy = Envoy::generated(&paths, server.grpc_port(), |_| {});

    let (mut random, mut sent) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..200 {
        let (client, agent) = (
            format!("192.0.2.{}", random.u8(..6)),
            ["curl", r#"a "quoted" one"#, "bot"][random.usize(..3)],
        );
        let path = ["/", "/items?page=2", "/login", "//a/../login"][random.usize(..4)];
        let http = envoy
            .http
            .with(format!("x-forwarded-for: 203.0.113.1, {client}"))
            .with(format!("user-agent: {agent}"));
        sent.push((client, agent, http.get(path).status));
    }
    eventually("Envoy flushes its log", || {
        envoy.process.log().matches("would_deny=").count() == sent.len()
    });

    let (log, mut expected) = (envoy.process.log(), BTreeMap::new());
    for (line, (client, agent, _)) in
        log.lines().filter_map(|line| line.split_once("denied_by=")).zip(&sent)
    {
        let (names, _) = line.1.split_once(" would_deny=").unwrap();
        for rule in ["address", "agent", "login"].into_iter().filter(|rule| names.contains(rule)) {
            let identity = match rule {
                "agent" => format!("agent={agent}"),
                "login" => format!("header_match=v, remote_address={client}"),
                _ => format!("remote_address={client}"),
            };
            *expected.entry((rule.to_owned(), identity)).or_default() += 1;
        }
    }
    let report =
        ReplayFolder::new(&raw).write("envoy.log", log).json("--log envoy.log --trusted-hops 1");
    let count = |status| sent.iter().filter(|request| request.2 == status).count();
    assert_eq!(json!([report["allowed"], report["denied"]]), json!([count(200), count(429)]));
    assert_eq!(denials(&report), expected);
    assert!(report["rules"].as_array().unwrap().iter().all(|rule| rule["denied"] != 0), "{report}");
}

const PERIOD_MS: u64 = 10_000;
const AMOUNT: u64 = 7;

/// Decides a request from the times of all the requests that were allowed before it.
fn is_allowed(algorithm: &str, allowed: &[u64], now: u64) -> bool {
    let since = |start: u64| allowed.iter().filter(|time| **time >= start).count() as u64;
    match algorithm {
        "fixed_window" => since(now - now % PERIOD_MS) < AMOUNT,
        // It looks back a period from the start of the current twentieth.
        "sliding_window" => since(now - now % (PERIOD_MS / 20) - PERIOD_MS) < AMOUNT,
        // No stretch of time may hold more than a full bucket and what flows in meanwhile.
        _ => allowed
            .iter()
            .rev()
            .zip(2..)
            .all(|(start, taken)| taken * PERIOD_MS <= AMOUNT * (PERIOD_MS + now - start)),
    }
}

#[test]
fn each_algorithm_agrees_with_a_naive_model_on_logs_that_are_out_of_order() {
    for (algorithm, seed) in
        ALGORITHMS.into_iter().flat_map(|algorithm| [(algorithm, 1), (algorithm, 2)])
    {
        let (mut random, mut now) = (fastrand::Rng::with_seed(seed), 0);
        let (mut allowed, mut expected, mut lines) =
            (HashMap::<_, Vec<u64>>::new(), BTreeMap::new(), Vec::new());
        for _ in 0..6000 {
            now += if random.u8(..100) == 0 { random.u64(..30_000) } else { random.u64(..200) };
            let client = format!("192.0.2.{}", random.u8(..8).min(random.u8(..8)));
            lines.push((now + random.u64(..3000), envoy_line(now, &client)));
            let times = allowed.entry(client.clone()).or_default();
            match is_allowed(algorithm, times, START_MS + now) {
                true => times.push(START_MS + now),
                false => {
                    *expected
                        .entry(("r".to_owned(), format!("remote_address={client}")))
                        .or_default() += 1
                }
            }
        }
        lines.sort();
        let folder = ReplayFolder::new(&format!(
            "descriptors: [{{key: remote_address, rateLimit: {{name: r, unit: SECOND, unitMultiplier: 10, requestsPerUnit: {AMOUNT}, algorithm: {algorithm}}}}}], rateLimits: [{{actions: [{ADDRESS}]}}]"
        ));
        folder.write("a", lines.into_iter().map(|(_, line)| line).collect::<String>());
        assert!(expected.len() > 2);
        assert_eq!(
            denials(&folder.json("--log a --sort-window 100")),
            expected,
            "{algorithm} {seed}"
        );
    }
}
