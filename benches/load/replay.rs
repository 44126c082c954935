//! `weir replay` on made-up logs.

use std::fs;
use std::io::{self, BufWriter, Seek, Write};
use std::process::Stdio;
use std::time::Instant;

use chrono::{DateTime, SecondsFormat};
use tempfile::NamedTempFile;

use crate::Options;
use crate::servers::weir;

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
    for (format, flags, lines) in [
        ("Envoy", "", 1_000_000),
        ("Envoy", "", 10_000_000),
        ("Envoy", " --suggest", 1_000_000),
        ("Envoy", " --suggest", 10_000_000),
        ("JSON", "", 1_000_000),
        ("Combined", "", 1_000_000),
    ] {
        // The log is made beforehand, so that making it does not share the processor with what is
        // measured.
        let mut log = BufWriter::with_capacity(64 << 10, tempfile::tempfile().unwrap());
        write_log(&mut log, format, lines);
        let mut log = log.into_inner().unwrap();
        log.sync_all().and_then(|()| log.rewind()).unwrap();

        let mut command =
            weir(&format!("replay {} --log - --json{flags}", config.path().display()));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let start = Instant::now();
        let mut input = child.stdin.take().unwrap();
        io::copy(&mut log, &mut input).unwrap();

        // The process's memory can be read only while it runs, and it now has only its window left
        // to empty.
        let process = |file: &str| {
            fs::read_to_string(format!("/proc/{}/{file}", child.id())).unwrap_or_default()
        };
        let status = process("status");
        let peak = status
            .split_once("VmHWM:")
            .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
        drop(input);
        let report: serde_json::Value =
            serde_json::from_reader(child.stdout.take().unwrap()).unwrap();
        let seconds = start.elapsed().as_secs_f64();
        let stat = fs::read_to_string(format!("/proc/{}/stat", child.id())).unwrap_or_default();
        let ticks: f64 = stat.split_whitespace().skip(13).take(2).flat_map(str::parse::<f64>).sum();
        assert!(child.wait().unwrap().success() && report["requests"] == lines, "{report}");
        println!(
            "| {format}{flags} | {lines} | {:.0} | {:.0} | {:.0} | {} |",
            lines as f64 / seconds,
            lines as f64 / (ticks / TICKS_PER_SECOND),
            peak.unwrap_or(f64::NAN) / 1024.0,
            report["denied"]
        );
    }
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
