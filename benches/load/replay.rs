//! `weir replay` on made-up logs.

use std::fs;
use std::io::{BufReader, BufWriter, Seek, Write};
use std::time::{Duration, Instant};

use chrono::{DateTime, SecondsFormat};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::Options;
use crate::servers::weir;
use crate::support::process::output;

const CONFIG: &str = "
kind: RateLimitConfig
metadata: {name: site}
spec:
  raw:
    descriptors: [{key: remote_address, rateLimit: {unit: MINUTE, requestsPerUnit: 60}}]
    rateLimits: [{actions: [{remoteAddress: {}}]}]
";

/// Linux reports CPU time in ticks.
const TICKS_PER_SECOND: f64 = 100.0;

pub fn replay(_: &Options) {
    let config = NamedTempFile::with_suffix(".yaml").unwrap();
    fs::write(&config, CONFIG).unwrap();
    println!(
        "\n## Replay: 1,000 requests a second from 10,000 clients at a time, on standard input\n"
    );
    println!("| Log | Lines | Lines/s | Lines/CPU s | Peak MiB | Denied |");
    println!("| --- |{}", " ---: |".repeat(5));
    let dump = NamedTempFile::with_suffix(".json").unwrap();
    fs::write(&dump, large_dump()).unwrap();
    let with_dump = format!(" --envoy-config {}", dump.path().display());
    for (format, label, flags, lines) in [
        ("Envoy", "", "", 1_000_000),
        ("Envoy", "", "", 10_000_000),
        ("Envoy", ", with --suggest", " --suggest", 10_000_000),
        ("Envoy", ", with 10,000 routes", &with_dump, 10_000_000),
        ("JSON", "", "", 1_000_000),
        ("Combined", "", "", 1_000_000),
    ] {
        // The log is made beforehand, so that making it does not share the processor with what is
        // measured.
        let mut log = BufWriter::with_capacity(64 << 10, tempfile::tempfile().unwrap());
        write_log(&mut log, format, lines);
        let mut log = log.into_inner().unwrap();
        log.sync_all().and_then(|()| log.rewind()).unwrap();

        let mut command =
            weir(&format!("replay {} --log - --json{flags}", config.path().display()));
        let mut report = tempfile::tempfile().unwrap();
        let start = Instant::now();
        let mut child = command.stdin(log).stdout(report.try_clone().unwrap()).spawn().unwrap();
        let (peak_kib, ticks) = watch(child.id());
        let seconds = start.elapsed().as_secs_f64();
        assert!(child.wait().unwrap().success());
        report.rewind().unwrap();
        let report: Value = serde_json::from_reader(BufReader::new(report)).unwrap();
        assert!(report["requests"] == lines && report["denied"] != 0, "{report}");
        println!(
            "| {format}{label} | {lines} | {:.0} | {:.0} | {:.0} | {} |",
            lines as f64 / seconds,
            lines as f64 / (ticks / TICKS_PER_SECOND),
            peak_kib / 1024.0,
            report["denied"]
        );
    }

    let start = Instant::now();
    output(&mut weir(&format!("check {}{with_dump}", config.path().display())));
    let megabytes = dump.as_file().metadata().unwrap().len() / 1_000_000;
    println!(
        "\n`weir check` took {:.1} s for that dump of {megabytes} MB.",
        start.elapsed().as_secs_f64()
    );
}

/// Replays a log in each format, and measures nothing.
pub fn each_format(lines: u64) {
    let config = NamedTempFile::with_suffix(".yaml").unwrap();
    fs::write(&config, CONFIG).unwrap();
    for format in ["Envoy", "JSON", "Combined"] {
        let log = NamedTempFile::new().unwrap();
        write_log(&mut BufWriter::new(log.as_file()), format, lines);
        output(weir("replay --suggest").arg(config.path()).arg("--log").arg(log.path()));
    }
}

/// Waits for a child to end, and returns its peak memory and its CPU time. The memory can be read only
/// while it runs.
fn watch(id: u32) -> (f64, f64) {
    let read = |file: &str| fs::read_to_string(format!("/proc/{id}/{file}")).unwrap_or_default();
    let peak = || read("status").split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok();
    let mut last = f64::NAN;
    while let Some(now) = peak() {
        last = now;
        std::thread::sleep(Duration::from_millis(10));
    }
    (last, read("stat").split_whitespace().skip(13).take(2).flat_map(str::parse::<f64>).sum())
}

/// Returns a dump in which one virtual host has 10,000 routes, each with actions and a cluster. One in
/// ten has a regex, and the log's requests are spread over all of them.
fn large_dump() -> String {
    let actions = json!([{"actions": [{"remote_address": {}}]}]);
    let route = |number: u32| {
        let test = match number % 10 {
            0 => json!({"safe_regex": {"regex": format!("/api/items/{number}[0-9]")}}),
            _ => json!({"prefix": format!("/api/items/{number}")}),
        };
        let metadata =
            json!({"filter_metadata": {"gateway": {"notes": vec!["a note about this route"; 60]}}});
        let action = json!({"cluster": format!("service-{number}"), "rate_limits": actions});
        json!({"name": format!("route-{number}"), "match": test, "route": action, "metadata": metadata})
    };
    let routes: Value = (0..10_000).rev().map(route).collect();
    let cluster =
        |number| json!({"cluster": {"name": format!("service-{number}"), "connect_timeout": "1s"}});
    let filters = "type.googleapis.com/envoy.extensions.filters";
    let manager = json!({
        "@type": format!("{filters}.network.http_connection_manager.v3.HttpConnectionManager"),
        "use_remote_address": true,
        "rds": {"route_config_name": "all"},
        "http_filters": [{"typed_config": {"@type": format!("{filters}.http.ratelimit.v3.RateLimit"), "domain": "default.site"}}],
    });
    let listener = json!({"filter_chains": [{"filters": [{"typed_config": manager}]}]});
    let table =
        json!({"name": "all", "virtual_hosts": [{"domains": ["shop.example"], "routes": routes}]});
    let dump = json!({"configs": [
        {"dynamic_active_clusters": (0..10_000).map(cluster).collect::<Value>()},
        {"dynamic_listeners": [{"active_state": {"listener": listener}}]},
        {"dynamic_route_configs": [{"route_config": table}]},
    ]});
    format!("{dump:#}")
}

/// Clients come and go, so a longer log has more of them but no more at once. Ten are heavy. A line
/// is written when its request ends, so the times are a little out of order.
fn write_log(out: &mut impl Write, format: &str, lines: u64) {
    let mut random = fastrand::Rng::with_seed(1);
    for line in 0..lines {
        let duration = if line % 100 == 0 { random.u64(..5000) } else { random.u64(..20) };
        let time =
            DateTime::from_timestamp_millis((1_798_761_600_000 + line - duration) as i64).unwrap();
        let client =
            if line % 20 == 0 { random.u64(..10) } else { 10 + line / 50 + random.u64(..10_000) };
        let ip = std::net::Ipv4Addr::from(0x0a00_0000 + client as u32);
        let (item, agent) = (
            random.u32(..100_000),
            "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
        );
        let (id, iso) = (
            "5f0c2a9e-7b1d-4c58-9e36-0d8a41b7c2f3",
            time.to_rfc3339_opts(SecondsFormat::Millis, true),
        );
        match format {
            "Envoy" => writeln!(
                out,
                r#"[{iso}] "GET /api/items/{item} HTTP/1.1" 200 - 0 1532 {duration} {duration} "{ip}" "{agent}" "{id}" "shop.example" "10.255.0.1:8000""#
            ),
            "JSON" => writeln!(
                out,
                r#"{{"start_time":"{iso}","method":"GET","path":"/api/items/{item}","protocol":"HTTP/1.1","response_code":200,"response_flags":"-","bytes_received":0,"bytes_sent":1532,"duration":{duration},"x_forwarded_for":"{ip}","user_agent":"{agent}","request_id":"{id}","authority":"shop.example","upstream_host":"10.255.0.1:8000","downstream_remote_address":"{ip}:50312"}}"#
            ),
            _ => writeln!(
                out,
                r#"{ip} - - [{}] "GET /api/items/{item} HTTP/1.1" 200 1532 "-" "{agent}""#,
                time.format("%d/%b/%Y:%T +0000")
            ),
        }
        .unwrap();
    }
}
