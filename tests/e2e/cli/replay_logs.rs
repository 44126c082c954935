//! `weir replay` on logs as shippers, rotation and other servers leave them.

use std::fs;

use serde_json::{Value, json};

use crate::harness::replay::*;
use crate::harness::*;

const PATH: &str = "{requestHeaders: {headerName: ':path', descriptorKey: path}}";

/// Returns who is denied by a limit of 0 on what `action` gives.
#[track_caller]
fn identity(key: &str, action: &str, line: &str, flags: &str) -> Value {
    let folder = ReplayFolder::new(&per_minute(key, action, 0));
    let report = folder.write("a", line).json(&format!("--log a {flags}"));
    report["rules"][0]["worst"][0]["identity"].clone()
}

#[test]
fn a_line_is_taken_out_of_its_shippers_wrapping() {
    let (text, time) = (envoy_line(0, "192.0.2.1"), log_time(0));
    let fields = json!({"method": "GET", "path": "/"});
    for line in [
        json!({"log": text, "stream": "stdout", "time": time}).to_string(),
        json!({"date": 1, "log": format!("{time} stdout F {text}"), "kubernetes": {"host": "n"}})
            .to_string(),
        json!({"@timestamp": time, "path": "/var/log/a", "host": "gw", "message": text})
            .to_string(),
        json!({"labels": {}, "line": json!({"log": text}).to_string(), "timestamp": time})
            .to_string(),
        json!({"textPayload": text, "timestamp": time}).to_string(),
        json!({"jsonPayload": fields, "timestamp": time}).to_string(),
        json!({"jsonPayload": {"message": text}, "timestamp": time}).to_string(),
        json!({"log": json_line(0, json!({"path": "/"}))}).to_string(),
        json!({"MESSAGE": text, "_PID": "812"}).to_string(),
        format!("Jan 01 00:00:00 gw envoy[812]: {text}"),
        format!("{time} gw envoy[8120]: {text}"),
        json!({"time": time, "message": "served", "method": "GET", "path": "/"}).to_string(),
        json!({"time": time, "message": "served", "remote_addr": "192.0.2.1", "path": "/"})
            .to_string(),
        json!({"time": time, "message": "served", "status": 200, "path": "/"}).to_string(),
        json!({"systemTime": time, "httpMethod": "GET", "path": "/"}).to_string(),
    ] {
        assert_eq!(identity("path", PATH, &line, ""), "path=/", "{line}");
    }
    let beside = json!({"log": text, "labels": {"user": "ann"}}).to_string();
    assert_eq!(identity("user", USER, &beside, "--field labels.user=header:x-user"), "user=ann");
}

#[test]
fn a_format_that_is_not_read_is_named() {
    let folder = ReplayFolder::new(&per_minute("path", PATH, 0));
    for (line, cause) in [
        (
            r#"https 2027-01-01T00:00:00.1Z app/a 192.0.2.1:1 - 0 0 0 200 200 1 1 "GET / HTTP/1.1""#,
            "AWS load balancer",
        ),
        ("#Version: 1.0", "W3C"),
        (
            r#"haproxy[1]: 192.0.2.1:1 [01/Jan/2027:00:00:00.655] in b/s 1/0/0/0/1 200 "GET / HTTP/1.1""#,
            "HAProxy",
        ),
        ("time=1 method=GET path=/ status=200", "logfmt"),
        ("{\n  \"path\": \"/\"\n}", "JSON that spans lines"),
        (r#"{"when": 1, "verb": "GET"}"#, "name it with --field"),
        (
            r#"{"time": 1798761600, "path": "/var/log/a", "status": "info", "message": "hello"}"#,
            "a format that Weir does not read",
        ),
    ] {
        folder.write("a", line).expect("--log a", 1, cause);
    }
}

#[test]
fn a_field_is_read_as_its_server_meant_it() {
    for (fields, flags, path) in [
        (json!({"request": "GET /a?b HTTP/1.1"}), "", "/a?b"),
        (json!({"line1": "GET /a HTTP/2.0"}), "--field line1=path", "/a"),
        (json!({"path": "/a", "request_query": "b=c"}), "", "/a?b=c"),
        (json!({"path": "/a?b", "args": "b"}), "", "/a?b"),
        (json!({"path": "/a", "q": "?b"}), "--field q=query", "/a?b"),
        (json!({"path": "/a?api_key=abc&b=c"}), "", "/a?api_key=…ba7816bf8f01&b=c"),
    ] {
        assert_eq!(identity("path", PATH, &json_line(0, fields), flags), format!("path={path}"));
    }
    let listed = json_line(0, json!({"request": {"headers": {"X-User": ["ann", "bob"]}}}));
    assert_eq!(
        identity("user", USER, &listed, "--field request.headers.X-User=header:x-user"),
        "user=ann"
    );
}

#[test]
fn trusted_hops_find_the_client_or_say_that_they_cannot() {
    let combined =
        |start: &str| format!(r#"{start} - - [01/Jan/2027:00:00:00 +0000] "GET / HTTP/1.1" 200 5"#);
    let resolved = json!({"downstream_remote_address": "192.0.2.2:0", "x_forwarded_for": "192.0.2.1,192.0.2.2,192.0.2.3"});
    for (line, hops, client) in [
        (combined("192.0.2.1 192.0.2.3"), 1, 1),
        (combined("192.0.2.1, 192.0.2.2 192.0.2.3"), 2, 1),
        (combined("192.0.2.1 192.0.2.3"), 0, 3),
        (json_line(0, resolved.clone()), 2, 1),
        (json_line(0, resolved), 0, 2),
    ] {
        let found = identity("remote_address", ADDRESS, &line, &format!("--trusted-hops {hops}"));
        assert_eq!(found, format!("remote_address=192.0.2.{client}"), "{line} {hops}");
    }
    let folder = ReplayFolder::new(&per_minute("remote_address", ADDRESS, 0));
    folder.write("a", combined("192.0.2.3")).expect("--log a --trusted-hops 1", 0, "fewer hops");
}

#[test]
fn what_never_reached_the_filter_is_not_counted_and_the_rest_is_said() {
    let folder = ReplayFolder::new(&per_minute("remote_address", ADDRESS, 0));
    let line = envoy_line(0, "192.0.2.1");
    let no_route = json_line(0, json!({"remote_addr": "192.0.2.1", "response_flags": "NR"}));
    let report = folder.write("a", line.replace("200 -", "404 NR") + &no_route).json("--log a");
    assert_eq!(json!([report["requests"], report["denied"]]), json!([2, 0]));

    folder.write("a", &line).expect("--log a", 0, "Every action runs on every request");
    folder.write("a", format!("a\nb\n{line}")).expect("--log a --max-denied 100%", 1, "most lines");
    let istio =
        |cluster| json_line(0, json!({"remote_addr": "192.0.2.1", "upstream_cluster": cluster}));
    folder
        .write("a", istio("inbound|80||") + &istio("outbound|80||db"))
        .expect("--log a", 0, "sidecar");
}

#[test]
fn any_order_and_any_number_of_files_give_the_answer_of_one_sorted_file() {
    let bucket =
        per_minute("remote_address", ADDRESS, 5).replace("unit:", "algorithm: TOKEN_BUCKET, unit:");
    let (folder, mut random) = (ReplayFolder::new(&bucket), fastrand::Rng::with_seed(1));
    let mut lines: Vec<String> = (0..3000)
        .map(|index| envoy_line(index / 2 * 700, &format!("192.0.2.{}", random.u8(..9))))
        .collect();
    let expected = folder.write("sorted", lines.concat()).json("--log sorted --suggest");
    assert!(expected["denied"].as_u64() > Some(100));

    fs::create_dir_all(folder.0.path().join("rotated/old")).unwrap();
    for (index, pair) in lines.chunks(2).enumerate() {
        folder.write(&format!("rotated/{}{index}.log", ["", "old/"][index % 2]), pair.concat());
    }
    lines.reverse();
    folder.write("reversed", lines.concat());
    random.shuffle(&mut lines);
    folder.write("shuffled", lines.concat());
    for log in ["reversed", "shuffled", "rotated"] {
        for window in [100, 100_000] {
            let script = format!(
                "ulimit -n 64; weir replay limits.yaml --json --suggest --log {log} --sort-window {window}"
            );
            let mut report: Value =
                serde_json::from_str(&output(shell(&script).current_dir(&folder.0))).unwrap();
            // Of identities with one peak, the first to reach it comes first.
            report["rules"][0]["usage"]["heaviest"] =
                expected["rules"][0]["usage"]["heaviest"].clone();
            assert_eq!(report, expected, "{log} {window}");
        }
    }
    let mut command = weir("replay limits.yaml --log sorted --sort-window 10");
    let (status, text) = run(command.current_dir(&folder.0).env("TMPDIR", "/nonexistent"));
    assert!(status == 1 && text.contains("set TMPDIR"), "{text}");
}

#[test]
fn each_candidate_amount_denies_what_a_replay_with_it_does() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut user = || random.u32(..40).min(random.u32(..40)) * random.u32(..2);
    let log: String =
        (0..3000).map(|index| json_line(index * 50, json!({"x-user": user()}))).collect();
    for algorithm in ALGORITHMS {
        let rule = |amount: u64| {
            let raw = per_minute("user", USER, amount as u32)
                .replace("unit:", &format!("algorithm: {algorithm}, unit:"));
            ReplayFolder::new(&raw).write("a", &log).json("--log a --suggest")["rules"][0].clone()
        };
        let usage = &rule(10_000)["usage"];
        assert_eq!(usage["heaviest"][0], json!({"identity": "user=0", "peak": usage["max"]}));
        let candidates = usage["candidates"].as_array().unwrap();
        assert!(candidates.len() > 2 && candidates[0]["denied"] != 0, "{usage}");
        for candidate in candidates {
            let real = rule(candidate["amount"].as_u64().unwrap());
            assert_eq!(candidate["exact"], algorithm == "fixed_window");
            for figure in ["denied", "identities_denied"] {
                let (said, real) = (candidate[figure].as_u64(), real[figure].as_u64());
                assert!(
                    said == real || said > real && candidate["exact"] == false,
                    "{candidate} {real:?}"
                );
            }
        }
    }
}
