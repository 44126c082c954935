//! `weir replay`: what it reads, and what it answers.

use std::fs::{self, File};
use std::io::Write;

use chrono::{DateTime, SecondsFormat};
use flate2::write::GzEncoder;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::cli::run;
use crate::harness::*;

/// The start of a year.
pub const START_MS: u64 = 1_798_761_600_000;
pub const ADDRESS: &str = "{remoteAddress: {}}";
pub const USER: &str = "{requestHeaders: {headerName: x-user, descriptorKey: user}}";

/// A folder with `limits.yaml` in it, where commands run.
pub struct Desk(pub TempDir);

impl Desk {
    pub fn new(raw: &str) -> Self {
        let desk = Self(TempDir::new().unwrap());
        desk.write("limits.yaml", config(raw));
        desk
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> &Self {
        fs::write(self.0.path().join(name), bytes).unwrap();
        self
    }

    pub fn run(&self, flags: &str) -> (i32, String) {
        run(weir(&format!("replay limits.yaml {flags}")).current_dir(&self.0))
    }

    #[track_caller]
    pub fn json(&self, flags: &str) -> Value {
        let mut command = weir(&format!("replay limits.yaml --json {flags}"));
        serde_json::from_str(&output(command.current_dir(&self.0))).unwrap()
    }

    #[track_caller]
    pub fn expect(&self, flags: &str, status: i32, text: &str) {
        let said = self.run(flags);
        assert!(said.0 == status && said.1.contains(text), "{}: {}", said.0, said.1);
    }
}

pub fn config(raw: &str) -> String {
    format!("kind: RateLimitConfig\nmetadata: {{name: app}}\nspec: {{raw: {{{raw}}}}}\n")
}

pub fn per_minute(key: &str, action: &str, amount: u32) -> String {
    format!(
        "descriptors: [{{key: {key}, rateLimit: {{unit: MINUTE, requestsPerUnit: {amount}}}}}], rateLimits: [{{actions: [{action}]}}]"
    )
}

fn time(ms: u64) -> String {
    let time = DateTime::from_timestamp_millis((START_MS + ms) as i64).unwrap();
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}

pub fn envoy_line(ms: u64, forwarded_for: &str) -> String {
    format!(
        "[{}] \"GET / HTTP/1.1\" 200 - 0 5 1 1 \"{forwarded_for}\" \"curl\" \"id\" \"shop\" \"192.0.2.9:80\"\n",
        time(ms)
    )
}

pub fn json_line(ms: u64, mut fields: Value) -> String {
    (fields["start_time"], fields["method"]) = (time(ms).into(), "GET".into());
    format!("{fields}\n")
}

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
    let desk = Desk::new(&per_minute("remote_address", ADDRESS, 2));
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
        let report = desk
            .write("a.log", format!("starting\n{}", format!("{line}\n").repeat(5)))
            .json("--log a.log");
        let totals = ["requests", "skipped", "allowed", "denied"].map(|name| &report[name]);
        assert_eq!((json!(totals), &report["formats"]), (json!([5, 1, 2, 3]), &json!([format])));
        let when = time(1000);
        let worst = json!([{"identity": "remote_address=192.0.2.1", "denied": 3, "first": when, "last": when}]);
        assert_eq!(report["rules"][0]["worst"], worst, "{line}");
    }
}

#[test]
fn files_gzip_and_standard_input_are_merged_by_time() {
    let desk = Desk::new(&per_minute("remote_address", ADDRESS, 2));
    let log = |second: u64| -> String {
        (0..100).map(|minute| envoy_line(minute * 60_000 + second * 1000, "192.0.2.1")).collect()
    };
    let mut gzip = GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(log(2).as_bytes()).unwrap();
    let gzip = gzip.finish().unwrap();
    desk.write("a", log(3))
        .write("b", &gzip)
        .write("c", log(1))
        .write("cut", &gzip[..gzip.len() / 2]);

    let mut command = weir("replay limits.yaml --log a b - --sort-window 10 --json");
    command.current_dir(&desk.0).stdin(File::open(desk.0.path().join("c")).unwrap());
    let report: Value = serde_json::from_str(&output(&mut command)).unwrap();
    assert_eq!(json!([report["requests"], report["denied"], report["late"]]), json!([300, 100, 0]));
    assert_eq!(report["rules"][0]["first_denied"], time(3000));

    desk.write("joined", log(1) + &log(2));
    assert_eq!(desk.json("--log joined")["late"], 0);
    assert_eq!(desk.json("--log joined --sort-window 10")["late"], 89);
    desk.expect("--log joined --sort-window 10 --max-denied 50%", 1, "out of order");
    desk.expect("--log cut", 1, "error: cut: after line");
    desk.expect("--log a ./a", 2, "twice");
    desk.expect("--log a --html a", 2, "would overwrite");
    desk.write("none", "hello\n").expect(
        "--log none",
        1,
        "no line of the log is a request; none:1:",
    );
    desk.write("none", "").expect("--log none", 1, "empty");
}

#[test]
fn the_client_is_the_peer_or_a_trusted_hop() {
    let desk = Desk::new(&per_minute("remote_address", ADDRESS, 0));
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
        let report = desk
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
        ("k", "{cel: {key: k, expression: jwt.sub}}", "only agentgateway"),
        ("user", ADDRESS, "no action list leads to it"),
    ] {
        let desk = Desk::new(&per_minute(key, action, 0));
        let report = desk.write("a", envoy_line(0, "-")).json("--log a");
        let rule = &report["rules"][0];
        assert_eq!(
            json!([report["denied"], rule["judged"], rule["denied"]]),
            json!([0, false, null])
        );
        desk.expect("--log a", 0, reason);
        desk.expect("--log a --max-denied 100%", 1, "no request was judged");
    }

    let desk = Desk::new(&per_minute("user", USER, 0));
    desk.write("a", envoy_line(0, "-")).write("b", json_line(0, json!({"x_user": "ann"})));
    desk.expect(
        "--log a b",
        0,
        "Judged in part\n  default.app: user (limits.yaml:3): 1 request lacks the header x-user",
    );
    desk.expect("--log b --field usr=header:x-user", 0, "No request has the JSON field `usr`");
    desk.write("c", json_line(0, json!({"x-user": null}))).expect("--log c", 0, "not reached");
}

#[test]
fn a_set_rule_needs_only_the_headers_that_it_names() {
    let limit = "alwaysApply: true, rateLimit: {unit: DAY, requestsPerUnit: 1}";
    let desk = Desk::new(&format!(
        "setDescriptors: [{{simpleDescriptors: [{{key: user}}], {limit}}}, {{simpleDescriptors: [{{key: remote_address}}], {limit}}}], rateLimits: [{{setActions: [{USER}, {ADDRESS}]}}]"
    ));
    let report = desk.write("a", envoy_line(0, "192.0.2.1").repeat(3)).json("--log a");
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
        let report = Desk::new(&per_minute("user", action, 5))
            .write("a", &log)
            .json(&format!("--log a {flags}"));
        assert_eq!(json!([report["rules"][0]["hits"], report["denied"]]), json!([3, denied]));
    }
}

#[test]
fn a_late_cost_is_charged_when_its_response_ends_and_never_for_a_denial() {
    let desk = Desk::new("");
    let line =
        |ms, duration| json_line(ms, json!({"x-team": "a", "used": 100, "duration": duration}));
    // The third is denied, and would otherwise spend the next hour's budget.
    let log = [line(0, 5000), line(4000, 0), line(3_599_000, 2000), line(3_602_000, 0)].concat();
    desk.write("limits.yaml", fs::read("examples/token-budget.yaml").unwrap()).write("a", log);
    for field in ["used=cost", "used=response-header:x-tokens"] {
        let report = desk.json(&format!("--log a --field {field}"));
        assert_eq!(
            json!([report["denied"], report["rules"][0]["first_denied"]]),
            json!([1, time(3_599_000)])
        );
    }
    assert_eq!(desk.json("--log a")["rules"][0]["judged"], false);
}

#[test]
fn a_decision_log_keeps_its_masks_and_is_no_use_with_only_denials() {
    let limit = "rateLimit: {unit: MINUTE, requestsPerUnit: 1}";
    let desk = Desk::new(&format!(
        "descriptors: [{{key: api_key, {limit}}}, {{key: api_key, value: vip, {limit}}}]"
    ));
    let line = |result: &str, is_allowlisted: bool| {
        let descriptors =
            json!([{"entries": [{"key": "api_key", "value": "…ba7816bf8f01"}], "cost": 1}]);
        json!({"time": time(0), "domain": "default.app", "descriptors": descriptors, "result": result, "allowlisted": is_allowlisted}).to_string() + "\n"
    };
    let report =
        desk.write("a", line("allowed", false).repeat(2) + &line("allowed", true)).json("--log a");
    assert_eq!(json!([report["requests"], report["denied"]]), json!([3, 1]));
    assert_eq!(report["rules"][0]["worst"][0]["identity"], "api_key=…ba7816bf8f01");
    desk.expect("--log a", 0, "masks the values of `api_key`");
    desk.write("a", line("denied", false)).expect(
        "--log a --max-denied 100%",
        1,
        "holds only denials",
    );
}

#[test]
fn against_shows_who_is_newly_denied_and_who_newly_passes() {
    let desk = Desk::new(&per_minute("user", USER, 2));
    let line = |user: &str, last: u8| {
        json_line(0, json!({"x-user": user, "remote_addr": format!("192.0.2.{last}")}))
    };
    let log = [("ann", 1), ("ann", 2), ("ann", 3), ("bob", 4), ("cy", 4), ("di", 4), ("ann", 4)];
    desk.write("a", log.map(|(user, last)| line(user, last)).concat());
    desk.write("old.yaml", config(&per_minute("remote_address", ADDRESS, 1)));
    let against = &desk.json("--log a --against old.yaml")["against"];
    assert_eq!(json!([against["newly_denied"], against["newly_allowed"]]), json!([1, 2]));
    assert_eq!(against["newly_denied_by"][0]["worst"][0]["identity"], "user=ann");
    assert_eq!(
        against["no_longer_denied_by"][0]["worst"][0]["identity"],
        "remote_address=192.0.2.4"
    );
    desk.expect(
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
        let desk = |amount| {
            let raw = per_minute("user", USER, amount)
                .replace("unit:", &format!("algorithm: {algorithm}, unit:"));
            let desk = Desk::new(&raw);
            desk.write("a", &log);
            desk
        };
        let usage = json!({"identities": 1000, "p50": 2, "p99": 9, "p999": 40, "max": 90, "suggested": 40, "approximate": false});
        assert_eq!(desk(1).json("--log a --suggest")["rules"][0]["usage"], usage);
        assert_eq!(desk(40).json("--log a")["rules"][0]["identities_denied"], 1);
    }
}

#[test]
fn max_denied_guards_a_share_and_shadow_rules_stay_out_of_it() {
    let raw = per_minute("remote_address", ADDRESS, 199);
    let desk = Desk::new(&raw);
    desk.write("a", envoy_line(0, "192.0.2.1").repeat(200));
    desk.expect("--log a --max-denied 0.5%", 0, "deny 1 (0.50%)");
    desk.expect("--log a --max-denied 0.4%", 1, "1 of 200 requests would be denied");
    desk.expect("--log a --max-denied 0.5", 2, "such as 0.5%");
    desk.write("limits.yaml", config(&raw.replace("rateLimit:", "shadowMode: true, rateLimit:")));
    let report = desk.json("--log a --max-denied 0%");
    assert_eq!(json!([report["denied"], report["rules"][0]["shadow_denied"]]), json!([0, 1]));
}

#[test]
fn counters_expire_by_the_logs_clock_and_an_eviction_is_said() {
    let desk = Desk::new(&per_minute("user", USER, 1));
    desk.write(
        "a",
        (0..1000).map(|user| json_line(user * 6000, json!({"x-user": user}))).collect::<String>(),
    );
    assert_eq!(desk.json("--log a --max-counters 20")["evictions"], 0);
    desk.expect("--log a --max-counters 5", 0, "Raise --max-counters");
    desk.expect("--log a --max-counters 5 --max-denied 1%", 1, "counters were evicted");
}

#[test]
fn log_text_stays_text_and_secrets_are_masked() {
    let key = "{requestHeaders: {headerName: x-key, descriptorKey: api_key}}";
    let desk = Desk::new(&format!(
        "descriptors: [{{key: user, descriptors: [{{key: api_key, rateLimit: {{unit: DAY, requestsPerUnit: 1}}}}]}}], rateLimits: [{{actions: [{USER}, {key}]}}]"
    ));
    let markup = "</td><img src=x><script>document.title=1</script>&amp;";
    let line = json_line(0, json!({"x-user": format!("{markup}\u{1b}[2J"), "x-key": "hunter2"}));
    desk.write("a", format!("{line}{line}<iframe>\u{1b}[2J X-Api-Key: hunter2\nGET /?k=hunter2\n{{\"x_key\":\"hunter2\"\n"));
    let (status, text) = desk.run("--log a --html report.html");
    let page = desk.0.path().join("report.html");
    for shown in [&text, &fs::read_to_string(&page).unwrap(), &desk.json("--log a").to_string()] {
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
