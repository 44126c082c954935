//! `--decision-log`.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const CONFIG: &str = "
domain: app
descriptors:
- {key: user, rate_limit: {name: users, unit: year, requests_per_unit: 1}}
- {key: api_key, rate_limit: {unit: year, requests_per_unit: 0}}
- {key: trial, shadow_mode: true, rate_limit: {unit: year, requests_per_unit: 0}}
";
const WRITTEN: &str = "weir_decision_log_written_total";

fn serve(path: &Path, flags: &str) -> Weir {
    Weir::serve(CONFIG, &format!("--decision-log {} {flags}", path.display()))
}

fn stop(weir: &mut Weir) {
    weir.process.signal(Signal::SIGINT);
    assert!(weir.process.wait().success());
}

fn read(path: &Path) -> Vec<Value> {
    let text = fs::read_to_string(path).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn each(lines: &[Value], pointer: &str) -> Value {
    lines.iter().map(|line| line.pointer(pointer).cloned()).collect::<Vec<_>>().into()
}

fn dropped(weir: &Weir, reason: &str) -> u64 {
    weir.metric(&format!(r#"weir_decision_log_dropped_total{{reason="{reason}"}}"#))
}

#[test]
fn denials_from_every_api_are_logged_with_their_rules_and_no_secret() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("log");
    let mut weir = serve(&path, "--admin-open");
    for descriptors in ["user=ann", "user=ann x=y", "user=bob trial=t"] {
        weir.ask(descriptors);
    }
    let entries = json!([{"key": "api_key", "value": "hunter2"}]);
    weir.http.send(
        "POST",
        "/json",
        json!({"domain": "app", "descriptors": [{"entries": entries}]}),
    );
    weir.http.send("PUT", "/limits/one", json!({"id": "one", "limit": 1, "period": 3600}));
    for _ in 0..2 {
        weir.http.send("POST", "/check", json!({"limit_id": "one", "client_id": "eve"}));
    }
    stop(&mut weir);

    let mut lines = read(&path);
    assert_eq!(each(&lines, "/result"), json!(["denied", "shadow_denied", "denied", "denied"]));
    assert_eq!(each(&lines, "/rules/0/rule"), json!(["users", "users", "api_key", "one"]));
    assert_eq!(each(&lines, "/rules/0/over"), json!([true, false, true, true]));
    assert_eq!([&lines[1]["rules"][1]["over"], &lines[1]["rules"][1]["shadow"]], [true, true]);
    assert_eq!(lines[2]["descriptors"][0]["entries"][0]["value"], "…f52fbd32b2b3");

    let time = lines[0]["time"].take();
    let time = time.as_str().unwrap();
    assert!(time.len() == 24 && time.parse::<chrono::DateTime<chrono::Utc>>().is_ok(), "{time}");
    assert!(lines[0]["rules"][0]["reset_seconds"].take().as_u64() > Some(0));
    assert!(lines[0]["rules"][0]["period_seconds"].take().as_u64() >= Some(365 * 86_400));
    let expected = json!({
        "time": null,
        "domain": "app",
        "descriptors": [
            {"entries": [{"key": "user", "value": "ann"}], "cost": 1},
            {"entries": [{"key": "x", "value": "y"}], "cost": 1},
        ],
        "result": "denied",
        "rules": [{"rule": "users", "domain": "app", "descriptor": 0, "limit": 1, "period_seconds": null,
            "remaining": 0, "reset_seconds": null, "over": true, "shadow": false}],
    });
    assert_eq!(lines[0], expected);
}

#[test]
fn all_calls_keep_their_costs_limits_and_values() {
    let mut weir = Weir::serve(CONFIG, "--decision-log stdout --decision-log-all --shadow");
    assert!(weir.process.logged("--shadow is on").contains("WARN"));
    let mut call = request("app", "user=look user=refund own=limit a=a b=b c=c");
    call.hits_addend = 3;
    call.descriptors[0].hits_addend = Some(0);
    call.descriptors[1].is_negative_hits = true;
    call.descriptors[2].limit = Some(proto::rate_limit_descriptor::RateLimitOverride {
        requests_per_unit: 7,
        unit: 2,
        ..Default::default()
    });
    call.descriptors[3].entries[0].value = "\"two\"\nlines".into();
    call.descriptors[4].entries[0].value = b"\xff".to_vec().into();
    call.descriptors[5].entries[0].value = "x".repeat(5000).into();
    weir.client().call(call).unwrap();
    assert_eq!(weir.ask("api_key=k").split(' ').next(), Some("OK"));
    stop(&mut weir);

    let log = weir.process.log();
    let lines = log.lines().filter(|line| line.starts_with(r#"{"time":"#));
    let lines: Vec<Value> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(each(&lines, "/result"), json!(["allowed", "shadow_denied"]));
    let asked = lines[0]["descriptors"].as_array().unwrap();
    assert_eq!(each(&asked[..3], "/cost"), json!([0, 3, 3]));
    assert_eq!(each(&asked[..3], "/refund"), json!([null, true, null]));
    assert_eq!(asked[2]["limit"], json!({"amount": 7, "period_seconds": 60}));
    let values = each(&asked[3..], "/entries/0/value");
    assert_eq!([&values[0], &values[1]], ["\"two\"\nlines", "\u{fffd}…a8100ae6aa19"]);
    assert_eq!(values[2].as_str().unwrap().chars().count(), 1024 + 13);
}

#[test]
fn a_denial_without_the_store_says_so() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("log");
    let mut weir =
        serve(&path, &format!("--store redis://127.0.0.1:{} --on-store-error deny", free_port()));
    weir.ask("user=ann");
    stop(&mut weir);
    let [line] = &read(&path)[..] else { panic!("{}", weir.process.log()) };
    assert_eq!(
        json!([line["result"], line["without_store"], line["rules"][0]["rule"]]),
        json!(["denied", true, "users"])
    );
}

#[test]
fn it_follows_both_kinds_of_rotation_and_says_when_it_cannot() {
    let folder = TempDir::new().unwrap();
    let inner = folder.path().join("logs");
    let [path, first, second] = ["log", "log.1", "log.2"].map(|name| inner.join(name));
    fs::create_dir(&inner).unwrap();
    let weir = serve(&path, "");
    let deny = |number: u64| {
        weir.ask(&format!("trial={number}"));
        eventually("it is written", || weir.metric(WRITTEN) == number);
    };
    let values = |path| each(&read(path), "/descriptors/0/entries/0/value");
    deny(1);
    fs::rename(&path, &first).unwrap();
    deny(2);
    fs::rename(&path, &second).unwrap();
    fs::write(&path, "").unwrap();
    deny(3);
    assert_eq!(
        json!([values(&first), values(&second), values(&path)]),
        json!([["1"], ["2"], ["3"]])
    );
    fs::write(&path, "").unwrap();
    deny(4);
    assert_eq!(values(&path), json!(["4"]));

    fs::remove_dir_all(&inner).unwrap();
    weir.ask("trial=lost");
    weir.process.logged("cannot be opened again");
    assert_eq!(dropped(&weir, "write_failed"), 1);
    fs::create_dir(&inner).unwrap();
    deny(5);
    assert_eq!(values(&path), json!(["5"]));
}

#[test]
fn a_pipe_that_nobody_reads_delays_no_call_and_no_stop() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("fifo");
    output(Command::new("mkfifo").arg(&path));
    let mut weir = serve(&path, "");
    let large = |count| request("app", &format!("trial={} ", "x".repeat(1000)).repeat(count));
    let client = weir.client();
    client.call(large(1100)).unwrap();
    assert_eq!(dropped(&weir, "too_long"), 1);
    // Over 16 MiB, in far fewer lines than the queue takes.
    for _ in 0..40 {
        client.call(large(400)).unwrap();
    }
    assert!(dropped(&weir, "queue_full") > 0);
    assert!(weir.process.logged("the decision log has dropped").contains("WARN"));

    let start = Instant::now();
    stop(&mut weir);
    assert!(start.elapsed() < Duration::from_secs(4));
    weir.process.logged("lines of the decision log could not be written");
}

#[test]
fn a_full_disk_is_counted_and_warned_of() {
    let weir = serve(Path::new("/dev/full"), "");
    for _ in 0..20 {
        assert!(weir.ask("api_key=k").starts_with("OVER"));
    }
    eventually("all are counted", || dropped(&weir, "write_failed") == 20);
    assert!(weir.process.logged("it cannot be written: No space left").contains("WARN"));
    assert_eq!(weir.metric(WRITTEN), 0);
}

#[test]
fn a_log_that_cannot_work_stops_the_start() {
    let folder = TempDir::new().unwrap();
    let missing = format!("--decision-log {}/no/log", folder.path().display());
    for (flags, status, text) in
        [(&*missing, 1, "/no/log: No such file"), ("--decision-log-all", 2, "needs --decision-log")]
    {
        let output = weir(&format!("serve {flags}")).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(status) && error.contains(text), "{error}");
    }
}

#[test]
fn a_replay_of_it_denies_the_same_calls() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("decisions.log");
    let mut server = serve(&path, "--decision-log-all");
    let calls = ["user=a", "user=a trial=x", "user=b", "api_key=hunter2", "trial=x", "user=b"];
    let denied = calls.iter().filter(|call| server.ask(call).starts_with("OVER")).count();
    stop(&mut server);
    let mut replay = weir("replay --json --log");
    replay.arg(&path).arg("--").arg(server.file("limits.yaml"));
    let report: Value = serde_json::from_str(&output(&mut replay)).unwrap();
    let totals = ["requests", "skipped", "denied"].map(|field| &report[field]);
    assert_eq!((denied, json!(totals)), (3, json!([6, 0, 3])));
}
