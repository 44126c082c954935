//! Costs that a gateway reports after the response.

use serde_json::json;

use crate::harness::*;

/// A hundred tokens a year for each `team`.
fn budget(fields: &str) -> String {
    format!(
        "domain: app\ndescriptors: [{{key: team, rate_limit: {{unit: year, requests_per_unit: 100, {fields}}}}}]"
    )
}

fn costing(weir: &Weir, descriptors: &str, cost: u64) -> String {
    let mut call = request("app", descriptors);
    call.descriptors.iter_mut().for_each(|descriptor| descriptor.hits_addend = Some(cost));
    weir.client().answer(call)
}

/// Returns how many of ten requests are served, when each checks first and then reports 60 tokens.
fn served(weir: &Weir, descriptors: &str) -> usize {
    let serve = |_: &_| {
        let has_room = costing(weir, descriptors, 0).starts_with("OK");
        has_room.then(|| costing(weir, descriptors, 60)).is_some()
    };
    (0..10).filter(serve).count()
}

#[test]
fn with_overdraft_a_budget_runs_out_on_every_store() {
    let (redis, cluster) = (Redis::start(), Cluster::start());
    for store in ["memory".into(), redis.url(), cluster.url()] {
        for algorithm in ALGORITHMS {
            let config =
                budget(&format!("algorithm: {algorithm}, count_denied: false, overdraft: true"));
            let weir = Weir::serve(&config, &format!("--store {store} {LONG_TIMEOUTS}"));
            assert_eq!(served(&weir, "team=a team=b"), 2, "{store} {algorithm}");
            assert_eq!(weir.metric("weir_dropped_costs_total"), 0);
        }
    }
}

#[test]
fn the_flag_is_the_default_for_rules_and_quotas_and_without_it_a_dropped_cost_is_named() {
    for (fields, flags, [rule, quota]) in [
        ("algorithm: sliding_window", "", [10, 10]),
        ("algorithm: sliding_window", "--overdraft", [2, 2]),
        ("algorithm: token_bucket, overdraft: false", "--overdraft", [10, 2]),
        ("", "--count-denied false", [10, 10]),
        ("count_denied: true", "--count-denied false", [2, 10]),
    ] {
        let weir = Weir::serve(&budget(fields), &format!("--admin-open {flags}"));
        weir.http.send("PUT", "/admin/rate-limit/quota/k/tier", json!({"tier": "free"}));
        assert_eq!(
            [served(&weir, "team=a"), served(&weir, "api_key=k")],
            [rule, quota],
            "{fields} {flags}"
        );
        let dropped = [rule, quota].iter().filter(|served| **served == 10).count() as u64 * 9;
        assert_eq!(weir.metric("weir_dropped_costs_total"), dropped);
        let log = weir.process.log();
        let warnings = |name| {
            log.lines().filter(|line| line.contains(name) && line.contains("overdraft")).count()
        };
        assert_eq!(
            [warnings("`team`"), warnings("`quota free`")],
            [rule / 10, quota / 10],
            "{log}"
        );
    }
}

#[test]
fn a_cost_that_is_paid_first_and_refused_is_no_cause_for_a_warning() {
    let weir = Weir::serve(&budget("algorithm: token_bucket"), "");
    assert_eq!(
        [60, 60, 40].map(|cost| costing(&weir, "team=a", cost)),
        ["OK 40/100", "OVER 40/100", "OK 0/100"]
    );
    assert_eq!(weir.metric("weir_dropped_costs_total"), 0);
}

#[test]
fn a_list_that_reports_late_turns_it_on_for_the_rules_that_it_reaches() {
    for late in ["type: TOKEN", "applyOnStreamDone: true"] {
        let resource = |name, raw: &str| {
            format!(
                "kind: RateLimitConfig\nmetadata: {{name: {name}, annotations: {{weir/domain: app}}}}\nspec: {{raw: {{{raw}}}}}\n---\n"
            )
        };
        let rule = |key| {
            format!(
                "{{key: {key}, rateLimit: {{unit: YEAR, requestsPerUnit: 100, algorithm: TOKEN_BUCKET}}}}"
            )
        };
        let list = format!(
            "rateLimits: [{{{late}, actions: [{{requestHeaders: {{headerName: x, descriptorKey: team}}}}]}}]"
        );
        let config = resource("actions", &list)
            + &resource("rules", &format!("descriptors: [{}, {}]", rule("team"), rule("user")));
        let weir = Weir::serve(&config, "");
        assert_eq!([served(&weir, "team=a"), served(&weir, "user=a")], [2, 10], "{late}");
    }
}

#[test]
fn a_rule_chooses_for_itself_whether_denied_requests_count() {
    let config = yearly(3)
        + "- {key: org, rate_limit: {unit: year, requests_per_unit: 6, count_denied: false}}";
    let weir = Weir::serve(&config, "");
    let allowed =
        |app| (0..5).filter(|_| weir.ask(&format!("org=o user={app}")).starts_with("OK")).count();
    assert_eq!(["first", "second"].map(allowed), [3, 3]);
}

/// The upstream's response says what each request cost.
#[test]
fn through_envoy_with_apply_on_stream_done() {
    let redis = Redis::start();
    for algorithm in ALGORITHMS {
        let config = budget(&format!("algorithm: {algorithm}, overdraft: true"));
        let weir = Weir::serve(
            &config,
            &format!("--store {} --count-denied false {LONG_TIMEOUTS}", redis.url()),
        );
        let envoy = Envoy::example(&weir, |bootstrap| {
            let actions =
                json!([{"request_headers": {"header_name": "x-team", "descriptor_key": "team"}}]);
            let filter = &mut Envoy::manager(bootstrap)["http_filters"][0]["typed_config"];
            filter["domain"] = "app".into();
            filter["rate_limits"] = json!([
                {"actions": actions, "hits_addend": {"number": 0}},
                {"actions": actions, "hits_addend": {"format": "%RESP(x-tokens)%"}, "apply_on_stream_done": true},
            ]);
        });
        let team = envoy.http.with("x-team: a");
        for calls in [2, 4] {
            assert_eq!(team.get("/").status, 200, "{algorithm}");
            eventually("the cost is reported", || weir.decisions() == calls);
        }
        assert_eq!(team.get("/").status, 429, "{algorithm}");
        assert_eq!(envoy.http.with("x-team: b").get("/").status, 200, "{algorithm}");
    }
}

#[test]
fn a_budget_that_is_checked_and_never_charged_is_named_once() {
    let clock = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&clock, "+0").unwrap();
    let mut command = weir("serve");
    with_wrong_clock(&mut command)
        .env("FAKETIME_NO_CACHE", "1")
        .env("FAKETIME_TIMESTAMP_FILE", clock.path());
    let weir = Weir::serve_with(&budget("overdraft: true"), command);
    costing(&weir, &"team=a ".repeat(999), 0);
    set_clock(clock.path(), "+1m");
    assert_eq!(weir.metric("weir_uncharged_checks_total"), 0);

    (0..3).for_each(|_| assert_eq!(costing(&weir, "team=b", 0), "OK 100/100"));
    assert_eq!(weir.metric("weir_uncharged_checks_total"), 3);
    assert!(weir.process.logged("and no cost").contains("the rule `team` of domain `app`"));
    assert_eq!(weir.process.log().matches("and no cost").count(), 1);
}
