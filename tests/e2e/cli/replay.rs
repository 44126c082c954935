//! `weir replay`: what it reads, and what it answers.

use std::fs::{self, File};
use std::io::Write;

use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::harness::replay::*;
use crate::harness::*;

#[test]
fn the_readmes_command_prints_what_the_docs_show() {
    let readme = fs::read_to_string("README.md").unwrap();
    let command = readme.lines().find_map(|line| line.strip_prefix("cargo run -- replay")).unwrap();
    let report = output(&mut weir(&format!("replay {command}")));
    assert!(report.contains("remote_address=203.0.113.7"), "{report}");
    assert!(fs::read_to_string("docs/replay.md").unwrap().contains(&report), "{report}");
}

#[test]
fn each_format_gives_the_same_answer() {
    let folder = ReplayFolder::new(&per_minute("remote_address", ADDRESS, 2));
    for (format, line) in [
        (
            "Envoy",
            r#"[2027-01-01T00:00:01.000Z] "GET / HTTP/2" 200 - 0 5 1 - "192.0.2.1" "a" "b" "c" "-""#,
        ),
        (
            "Istio",
            r#"[2027-01-01T00:00:01.000Z] "GET / HTTP/1.1" 200 - via_upstream - "-" 0 5 1 1 "-" "a" "b" "c" "192.0.2.8:80" inbound|80|| 192.0.2.7:1 192.0.2.8:80 192.0.2.1:40000 - default"#,
        ),
        (
            "JSON",
            r#"{"start_time":"2027-01-01T00:00:01.000Z","method":"GET","x-envoy-origin-path":"/","downstream_remote_address":"192.0.2.1:4"}"#,
        ),
        ("JSON", r#"{"timestamp":1798761601,"path":"/","x_forwarded_for":"192.0.2.1"}"#),
        (
            "combined",
            r#"192.0.2.1 - - [31/Dec/2026:19:00:01 -0500] "GET / HTTP/1.1" 200 5 "-" "a""#,
        ),
        (
            "decision log",
            r#"{"time":"2027-01-01T00:00:01.000Z","domain":"default.app","descriptors":[{"entries":[{"key":"remote_address","value":"192.0.2.1"}],"cost":1}],"result":"allowed","rules":[]}"#,
        ),
    ] {
        let report = folder
            .write("a.log", format!("starting\n{}", format!("{line}\n").repeat(5)))
            .json("--log a.log");
        let totals = ["requests", "skipped", "allowed", "denied"].map(|name| &report[name]);
        assert_eq!((json!(totals), &report["formats"]), (json!([5, 1, 2, 3]), &json!([format])));
        let when = log_time(1000);
        let worst = json!([{"identity": "remote_address=192.0.2.1", "denied": 3, "first": when, "last": when}]);
        assert_eq!(report["rules"][0]["worst"], worst, "{line}");
    }
}

#[test]
fn files_gzip_and_standard_input_are_merged_by_time() {
    let folder = ReplayFolder::new(&per_minute("remote_address", ADDRESS, 2));
    let log = |second: u64| -> String {
        (0..100).map(|minute| envoy_line(minute * 60_000 + second * 1000, "192.0.2.1")).collect()
    };
    let mut gzip = GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(log(2).as_bytes()).unwrap();
    let gzip = gzip.finish().unwrap();
    folder
        .write("a", log(3))
        .write("b", &gzip)
        .write("c", log(1))
        .write("cut", &gzip[..gzip.len() / 2]);

    let mut command = weir("replay limits.yaml --log a b - --sort-window 10 --json");
    command.current_dir(&folder.0).stdin(File::open(folder.0.path().join("c")).unwrap());
    let report: Value = serde_json::from_str(&output(&mut command)).unwrap();
    assert_eq!(json!([report["requests"], report["denied"], report["late"]]), json!([300, 100, 0]));
    assert_eq!(report["rules"][0]["first_denied"], log_time(3000));

    folder.write("joined", log(1) + &log(2));
    assert_eq!(folder.json("--log joined a --sort-window 10"), report);
    folder.expect("--log cut", 1, "error: cut: after line");
    folder.expect("--log a ./a", 2, "twice");
    folder.expect("--log a --html a", 2, "would overwrite");
    folder.write("none", "hello\n").expect(
        "--log none",
        1,
        "no line of the log is a request; none:1:",
    );
    folder.write("none", "").expect("--log none", 1, "empty");
}

#[test]
fn the_client_is_the_peer_or_a_trusted_hop() {
    let folder = ReplayFolder::new(&per_minute("remote_address", ADDRESS, 0));
    for (peer, hops, trusted, client) in [
        (None, "192.0.2.1, 192.0.2.2,192.0.2.3", 0, 3),
        (None, "192.0.2.1, 192.0.2.2,192.0.2.3", 1, 2),
        (None, "192.0.2.3", 1, 3),
        (Some(3), "192.0.2.1, 192.0.2.2", 0, 3),
        (Some(3), "192.0.2.1, 192.0.2.2", 2, 1),
        (Some(3), "192.0.2.2,192.0.2.3", 1, 2),
        (Some(2), "192.0.2.2,192.0.2.3", 1, 2),
    ] {
        let fields = json!({"x-forwarded-for": hops, "downstream_remote_address": peer.map(|last| format!("192.0.2.{last}:9"))});
        let report = folder
            .write("a", json_line(0, fields))
            .json(&format!("--log a --trusted-hops {trusted}"));
        assert_eq!(
            report["rules"][0]["worst"][0]["identity"],
            format!("remote_address=192.0.2.{client}")
        );
        assert_eq!(report["warnings"].to_string().contains("give --trusted-hops"), trusted == 0);
    }
}

#[test]
fn a_rule_whose_inputs_the_log_lacks_is_not_judged() {
    let absent = "{headerValueMatch: {descriptorValue: v, expectMatch: false, headers: [{name: x-user, presentMatch: true}]}}";
    for (key, action, reason) in [
        (
            "user",
            USER,
            "lacks the header x-user; log %REQ(x-user)% in a JSON field, and give --field FIELD=header:x-user",
        ),
        ("header_match", absent, "lacks the header x-user"),
        ("remote_address", ADDRESS, "lacks the client's address"),
        ("source_cluster", "{sourceCluster: {}}", "give --source-cluster NAME"),
        (
            "k",
            "{metadata: {descriptorKey: k, defaultValue: d, metadataKey: {key: a, path: [{key: b}]}}}",
            "the metadata a:b",
        ),
        ("k", "{cel: {key: k, expression: jwt.sub}}", "a CEL expression"),
        ("user", ADDRESS, "no action list leads to it"),
    ] {
        let folder = ReplayFolder::new(&per_minute(key, action, 0));
        let report = folder.write("a", envoy_line(0, "-")).json("--log a");
        let rule = &report["rules"][0];
        assert_eq!(
            json!([report["denied"], rule["judged"], rule["denied"]]),
            json!([0, false, null])
        );
        folder.expect("--log a", 0, reason);
        folder.expect("--log a --max-denied 100%", 1, "no request was judged");
    }

    let folder = ReplayFolder::new(&per_minute("user", USER, 0));
    folder.write("a", envoy_line(0, "-")).write("b", json_line(0, json!({"x_user": "ann"})));
    folder.expect(
        "--log a b",
        0,
        "Judged in part\n  default.app: user (limits.yaml:3): 1 request lacks the header x-user",
    );
    folder.expect("--log b --field usr=header:x-user", 0, "No request has the JSON field `usr`");
    folder.write("c", json_line(0, json!({"x-user": null}))).expect("--log c", 0, "not reached");
}

#[test]
fn a_set_rule_needs_only_the_headers_that_it_names() {
    let limit = "alwaysApply: true, rateLimit: {unit: DAY, requestsPerUnit: 1}";
    let folder = ReplayFolder::new(&format!(
        "setDescriptors: [{{simpleDescriptors: [{{key: user}}], {limit}}}, {{simpleDescriptors: [{{key: remote_address}}], {limit}}}], rateLimits: [{{setActions: [{USER}, {ADDRESS}]}}]"
    ));
    let report = folder.write("a", envoy_line(0, "192.0.2.1").repeat(3)).json("--log a");
    let rules = report["rules"]
        .as_array()
        .unwrap()
        .iter()
        .map(|rule| json!([rule["rule"], rule["denied"]]));
    assert_eq!(rules.collect::<Value>(), json!([["{remote_address}", 2], ["{user}", null]]));
}

#[test]
fn fields_give_headers_metadata_and_costs() {
    let subject = "{metadata: {descriptorKey: user, metadataKey: {key: jwt, path: [{key: claims}, {key: sub}]}}}";
    let log = json_line(0, json!({"who": {"name": "ann"}, "n": 4})).repeat(3);
    for (action, flags, denied) in [
        (USER, "--field who.name=header:X-User", 0),
        (USER, "--field who.name=header:x-user --field n=cost", 2),
        (subject, "--field who.name=metadata:jwt:claims:sub --field n=cost", 2),
    ] {
        let report = ReplayFolder::new(&per_minute("user", action, 5))
            .write("a", &log)
            .json(&format!("--log a {flags}"));
        assert_eq!(json!([report["rules"][0]["hits"], report["denied"]]), json!([3, denied]));
    }
}

#[test]
fn a_late_cost_is_charged_when_its_response_ends_and_never_for_a_denial() {
    let folder = ReplayFolder::new("");
    let line =
        |ms, duration| json_line(ms, json!({"x-team": "a", "used": 100, "duration": duration}));
    // The third is denied, and would otherwise spend the next hour's budget.
    let log = [line(0, 5000), line(4000, 0), line(3_599_000, 2000), line(3_602_000, 0)].concat();
    folder.write("limits.yaml", fs::read("examples/token-budget.yaml").unwrap()).write("a", log);
    for field in ["used=cost", "used=response-header:x-tokens"] {
        let report = folder.json(&format!("--log a --field {field}"));
        assert_eq!(
            json!([report["denied"], report["rules"][0]["first_denied"]]),
            json!([1, log_time(3_599_000)])
        );
    }
    assert_eq!(folder.json("--log a")["rules"][0]["judged"], false);
}

#[test]
fn a_decision_log_keeps_its_masks_and_is_no_use_with_only_denials() {
    let limit = "rateLimit: {unit: MINUTE, requestsPerUnit: 1}";
    let folder = ReplayFolder::new(&format!(
        "descriptors: [{{key: api_key, {limit}}}, {{key: api_key, value: vip, {limit}}}]"
    ));
    let line = |result: &str, is_allowlisted: bool| {
        let descriptors =
            json!([{"entries": [{"key": "api_key", "value": "…ba7816bf8f01"}], "cost": 1}]);
        json!({"time": log_time(0), "domain": "default.app", "descriptors": descriptors, "result": result, "allowlisted": is_allowlisted}).to_string() + "\n"
    };
    let report = folder
        .write("a", line("allowed", false).repeat(2) + &line("allowed", true))
        .json("--log a");
    assert_eq!(json!([report["requests"], report["denied"]]), json!([3, 1]));
    assert_eq!(report["rules"][0]["worst"][0]["identity"], "api_key=…ba7816bf8f01");
    folder.expect("--log a", 0, "masks the values of `api_key`");
    folder.write("a", line("denied", false)).expect(
        "--log a --max-denied 100%",
        1,
        "holds only denials",
    );
}

#[test]
fn against_shows_who_is_newly_denied_and_who_newly_passes() {
    let folder = ReplayFolder::new(&per_minute("user", USER, 2));
    let line = |user: &str, last: u8| {
        json_line(0, json!({"x-user": user, "remote_addr": format!("192.0.2.{last}")}))
    };
    let log = [("ann", 1), ("ann", 2), ("ann", 3), ("bob", 4), ("cy", 4), ("di", 4), ("ann", 4)];
    folder.write("a", log.map(|(user, last)| line(user, last)).concat());
    folder.write("old.yaml", config(&per_minute("remote_address", ADDRESS, 1)));
    let against = &folder.json("--log a --against old.yaml")["against"];
    assert_eq!(json!([against["newly_denied"], against["newly_allowed"]]), json!([1, 2]));
    assert_eq!(against["newly_denied_by"][0]["worst"][0]["identity"], "user=ann");
    assert_eq!(
        against["no_longer_denied_by"][0]["worst"][0]["identity"],
        "remote_address=192.0.2.4"
    );
    folder.expect(
        "--log a --against limits.yaml",
        0,
        "newly deny 0 (0.00%) and newly allow 0 (0.00%)",
    );
}

#[test]
fn the_suggested_amount_denies_only_the_top_thousandth() {
    let peak = |user: u64| match user {
        0 => 90,
        1 => 40,
        2..15 => 9,
        _ => 2,
    };
    let lines = (0..1000)
        .flat_map(|user| (0..peak(user)).map(move |ms| json_line(ms, json!({"x-user": user}))));
    let log: String = lines.collect();
    for algorithm in ALGORITHMS {
        let folder = |amount| {
            let raw = per_minute("user", USER, amount)
                .replace("unit:", &format!("algorithm: {algorithm}, unit:"));
            let folder = ReplayFolder::new(&raw);
            folder.write("a", &log);
            folder
        };
        let usage = json!({"identities": 1000, "p50": 2, "p99": 9, "p999": 40, "max": 90, "suggested": 40, "approximate": false});
        let report = folder(1).json("--log a --suggest");
        for (name, value) in usage.as_object().unwrap() {
            assert_eq!(report["rules"][0]["usage"][name], *value, "{name}");
        }
        assert_eq!(folder(40).json("--log a")["rules"][0]["identities_denied"], 1);
    }
}

#[test]
fn max_denied_guards_a_share_and_shadow_rules_stay_out_of_it() {
    let raw = per_minute("remote_address", ADDRESS, 199);
    let folder = ReplayFolder::new(&raw);
    folder.write("a", envoy_line(0, "192.0.2.1").repeat(200));
    folder.expect("--log a --max-denied 0.5%", 0, "deny 1 (0.50%)");
    folder.expect("--log a --max-denied 0.4%", 1, "1 of 200 requests would be denied");
    folder.expect("--log a --max-denied 0.5", 2, "such as 0.5%");
    folder.write("limits.yaml", config(&raw.replace("rateLimit:", "shadowMode: true, rateLimit:")));
    let report = folder.json("--log a --max-denied 0%");
    assert_eq!(json!([report["denied"], report["rules"][0]["shadow_denied"]]), json!([0, 1]));
}

#[test]
fn counters_expire_by_the_logs_clock_and_an_eviction_is_said() {
    let folder = ReplayFolder::new(&per_minute("user", USER, 1));
    folder.write(
        "a",
        (0..1000).map(|user| json_line(user * 6000, json!({"x-user": user}))).collect::<String>(),
    );
    assert_eq!(folder.json("--log a --max-counters 20")["evictions"], 0);
    folder.expect("--log a --max-counters 5", 0, "Raise --max-counters");
    folder.expect("--log a --max-counters 5 --max-denied 1%", 1, "counters were evicted");
}

#[test]
fn log_text_stays_text_and_secrets_are_masked() {
    let key = "{requestHeaders: {headerName: x-key, descriptorKey: api_key}}";
    let folder = ReplayFolder::new(&format!(
        "descriptors: [{{key: user, descriptors: [{{key: api_key, rateLimit: {{unit: DAY, requestsPerUnit: 1}}}}]}}], rateLimits: [{{actions: [{USER}, {key}]}}]"
    ));
    let markup = "</td><img src=x><script>document.title=1</script>&amp;";
    let line = json_line(0, json!({"x-user": format!("{markup}\u{1b}[2J"), "x-key": "hunter2"}));
    folder.write("a", format!("{line}{line}<iframe>\u{1b}[2J X-Api-Key: hunter2\nGET /?k=hunter2\n{{\"x_key\":\"hunter2\"\n"));
    let (status, text) = folder.run("--log a --html report.html");
    let page = folder.0.path().join("report.html");
    for shown in [&text, &fs::read_to_string(&page).unwrap(), &folder.json("--log a").to_string()] {
        assert!(
            status == 0
                && shown.contains("api_key=…")
                && !shown.contains("hunter2")
                && !shown.contains('\u{1b}'),
            "{shown}"
        );
    }
    let mut browser = Browser::open(&format!("file://{}", page.display()));
    browser.shows("main", markup);
    browser.shows(".caveat", "<iframe>");
    assert_eq!(
        browser.eval("document.querySelectorAll('img, script, iframe, [src], [href]').length"),
        0
    );
    assert_eq!(browser.eval("document.querySelectorAll('svg:has(rect.over)').length"), 3);
}
