//! Metrics, as a real Prometheus scrapes them.

use std::fs;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use tempfile::TempDir;

use crate::harness::*;

const CONFIG: &str = r#"
domain: app
descriptors:
- {key: plan, value: free, descriptors: [{key: user, rate_limit: {unit: year, requests_per_unit: 10}}]}
- {key: team, shadow_mode: true, value_to_metric: true, rate_limit: {unit: year, requests_per_unit: 1}}
---
domain: [broken
"#;

#[test]
fn prometheus_sees_counts_that_equal_the_calls() {
    let (redis, metrics_port, port, folder) =
        (Redis::start(), free_port(), free_port(), TempDir::new().unwrap());
    let mut command = weir(&format!("serve --store {} {LONG_TIMEOUTS}", redis.url()));
    command.envs([
        ("USE_PROMETHEUS", "true"),
        ("PROMETHEUS_ADDR", &format!("127.0.0.1:{metrics_port}")),
    ]);
    let weir = Weir::serve_with(CONFIG, command);
    let client = weir.client();
    for (calls, domain, descriptors) in [
        (13, "app", "plan=free,user=ann"),
        (3, "app", "team=a\"}\\ other=x"),
        (2, "nowhere", "k=v"),
        (1, "", "k=v"),
    ] {
        (0..calls).for_each(|_| drop(client.ask(domain, descriptors)));
    }

    let scrape = json!({"job_name": "weir", "scrape_interval": "100ms", "static_configs": [{"targets": [format!("127.0.0.1:{metrics_port}")]}]});
    fs::write(
        folder.path().join("prometheus.yml"),
        json!({"scrape_configs": [scrape]}).to_string(),
    )
    .unwrap();
    let flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address=127.0.0.1:{port}"),
    ];
    let _prometheus = Process::listening(tool("prometheus").args(flags).current_dir(&folder), port);
    let query = |series: &str| {
        let reply = Http::new(format!("127.0.0.1:{port}"))
            .get(&format!("/api/v1/query?query={}", utf8_percent_encode(series, NON_ALPHANUMERIC)));
        (reply.status == 200)
            .then(|| reply.json()["data"]["result"][0]["value"][1].as_str()?.parse::<u64>().ok())
            .flatten()
    };

    let rule = |name| {
        format!(
            r#"ratelimit_service_rate_limit_{name}{{domain="app",key1="plan_free",key2="user"}}"#
        )
    };
    for (series, expected) in [
        (&*rule("total_hits"), 13),
        (&rule("within_limit"), 10),
        (&rule("near_limit"), 2),
        (&rule("over_limit"), 3),
        (r#"ratelimit_service_rate_limit_shadow_mode{domain="app",key1="team_a\"}\\"}"#, 2),
        (r#"ratelimit_service_total_requests{grpc_method="ShouldRateLimit"}"#, 19),
        (r#"ratelimit_service_response_time_seconds_count{grpc_method="ShouldRateLimit"}"#, 19),
        (r#"ratelimit_service_should_rate_limit_error{err_type="service_error"}"#, 1),
        ("ratelimit_service_config_load_error", 1),
        ("ratelimit_service_config_load_success", 0),
        (r#"weir_decisions_total{result="denied"}"#, 3),
        ("weir_unknown_domain_total", 2),
        ("weir_unmatched_descriptors_total", 3),
        ("weir_rejected_documents", 1),
        ("weir_store_batch_size_sum", 16),
        ("weir_store_latency_seconds_count", 16),
    ] {
        assert_eq!(weir.metric(series), expected, "{series}");
        // After a slow scrape, Prometheus has no value until the next.
        eventually(series, || query(series) == Some(expected));
    }
}

#[test]
fn store_trouble_and_evictions_are_counted() {
    let mut redis = Redis::start();
    let weir = Weir::serve(
        &yearly(1),
        &format!("--store {} {LONG_TIMEOUTS} --on-store-error local --max-counters 3", redis.url()),
    );
    let breaker = format!(r#"weir_store_breaker_open{{node="{}"}}"#, redis.address());
    assert_eq!(weir.metric(&breaker), 0);
    redis.process.kill();
    eventually("the breaker opens", || weir.metric(&breaker) == 1);
    (0..5).for_each(|user| assert_eq!(weir.ask(&format!("user={user}")), "OK 0/1"));
    let series = [
        r#"weir_store_errors_total{kind="unavailable"}"#,
        "weir_live_counters",
        "weir_evicted_counters_total",
    ];
    assert_eq!(series.map(|series| weir.metric(series)), [5, 3, 2]);
}

#[test]
fn only_hits_that_were_charged_are_within_the_limit() {
    let redis = Redis::start();
    for (algorithm, count_denied, charged) in [
        ("fixed_window", true, 10),
        ("fixed_window", false, 2),
        ("sliding_window", true, 2),
        ("token_bucket", true, 2),
    ] {
        let config = yearly(2)
            + &format!(
                "- {{key: wide, rate_limit: {{unit: year, requests_per_unit: 100, algorithm: {algorithm}}}}}"
            );
        for store in ["memory", &redis.url()] {
            redis.run("FLUSHALL");
            let flags = format!(
                "--store {store} {LONG_TIMEOUTS} --count-denied {count_denied} --near-limit-ratio 0"
            );
            let weir = Weir::serve(&config, &flags);
            let answers = [(); 10].map(|()| weir.ask("wide=w user=ann"));
            assert_eq!(answers[9], format!("OVER {}/100 0/2", 100 - charged));
            let counts = ["total_hits", "within_limit", "near_limit"].map(|name| {
                weir.metric(&format!(
                    r#"ratelimit_service_rate_limit_{name}{{domain="app",key1="wide"}}"#
                ))
            });
            assert_eq!(counts, [10, charged, charged], "{algorithm} in {store}");
        }
    }
}

#[test]
fn no_counter_falls_when_quiet_series_make_way() {
    let clock = tempfile::NamedTempFile::new().unwrap();
    fs::write(&clock, "+0").unwrap();
    let mut command = weir("serve --max-metric-series 6");
    with_wrong_clock(&mut command)
        .env("FAKETIME_NO_CACHE", "1")
        .env("FAKETIME_TIMESTAMP_FILE", clock.path());
    let weir = Weir::serve_with(CONFIG, command);
    let hits = |team| {
        format!(r#"ratelimit_service_rate_limit_total_hits{{domain="app",key1="team_{team}"}}"#)
    };

    // These fill the room for request values, and the first two have the same labels.
    weir.ask("team=a: team=a: team=a| team=b team=b");
    assert_eq!([weir.metric(&hits("a_")), weir.metric(&hits("b"))], [3, 2]);
    weir.ask("team=a|");
    set_clock(clock.path(), "+11m");
    assert_eq!(weir.metric(&hits("a_")), 4);

    weir.ask("team=b team=new");
    assert_eq!(["a_", "b", "new"].map(|team| weir.metric(&hits(team))), [4, 3, 1]);
}

#[test]
fn long_route_names_stay_whole_and_longer_ones_stay_apart() {
    let (config, names) = long_routes();
    let weir = Weir::serve(&config, "");
    for name in &names {
        assert_eq!(weir.ask(&format!("{name}={name}")), "OK 8/9");
    }
    const HITS: &str = "ratelimit_service_rate_limit_total_hits{";
    for name in &names[..2] {
        assert_eq!(weir.metric(&format!(r#"{HITS}domain="app",key1="{name}_{name}"}}"#)), 1);
    }
    let text = weir.http.get("/metrics").body;
    let series: Vec<_> = text.lines().filter(|line| line.starts_with(HITS)).collect();
    assert!(series.len() == 4 && series.iter().all(|line| line.len() < 2200), "{series:?}");
}

#[test]
fn long_request_values_are_cut_and_stay_apart() {
    let (weir, start) = (Weir::serve(CONFIG, ""), "v".repeat(5000));
    weir.ask(&format!("team={start}a team={start}b"));
    let text = weir.http.get("/metrics").body;
    let series: Vec<_> = text.lines().filter(|line| line.contains("total_hits{")).collect();
    assert!(series.len() == 2 && series.iter().all(|line| line.len() < 400), "{series:?}");
}
