//! Standard output and standard error, when nobody reads them.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Map, Value, json};
use tempfile::TempDir;

use crate::harness::*;

/// A server that writes both of its streams to one pipe.
struct Stalled {
    process: Process,
    pipe: BufReader<File>,
    client: Client,
    http: Http,
    _folder: TempDir,
}

impl Stalled {
    fn start() -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("limits.yaml"), yearly(1)).unwrap();
        output(Command::new("mkfifo").arg(folder.path().join("pipe")));
        let pipe = File::options().read(true).write(true).open(folder.path().join("pipe")).unwrap();
        let [grpc, http] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
        let script = format!(
            "exec weir serve --config limits.yaml --grpc-addr {grpc} --http-addr {http} --admin-open \
             --log-format json --events stdout --decision-log stdout >pipe 2>&1"
        );
        let mut process = Process::start(shell(&script).current_dir(&folder));
        process.until("it listens", |_| TcpStream::connect(&http).is_ok());
        let (client, http) = (Client::new(&grpc), Http::new(http));
        Self { process, pipe: BufReader::new(pipe), client, http, _folder: folder }
    }

    fn dropped(&self, kind: &str) -> u64 {
        let series = format!("weir_log_dropped_total{{kind=\"{kind}\"}} ");
        let metrics = self.http.get("/metrics").body;
        metrics.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
    }

    /// A reset of entries that no rule has logs a warning and an audit line, which both list them.
    fn log_long_lines(&self) {
        let entries: Map<String, Value> =
            (0..16).map(|key| (format!("{key:k<250}"), "v".repeat(250).into())).collect();
        for _ in 0..20 {
            let reply = self.http.send("POST", "/admin/usage/reset", json!({"entries": entries}));
            assert_eq!(reply.status, 200, "{reply:?}");
        }
    }

    /// Each of these calls also makes a warning, an event or a line of the decision log.
    fn expect_decisions(&self) {
        assert_eq!(self.client.ask("unknown", "user=a"), "OK -");
        for user in 0..50 {
            let answers = [(); 2].map(|()| self.client.ask("app", &format!("user={user}")));
            assert_eq!(answers, ["OK 0/1", "OVER 0/1"]);
        }
    }
}

#[test]
fn decisions_go_on_and_the_dropped_lines_are_counted_and_reported() {
    let mut server = Stalled::start();
    eventually("both queues are full", || {
        server.log_long_lines();
        server.dropped("other") > 0 && server.dropped("audit") > 0
    });
    server.expect_decisions();
    let mut lines = (&mut server.pipe).lines();
    assert!(lines.any(|line| line.unwrap().contains("log lines were dropped")));
}

#[test]
fn a_stop_does_not_wait_for_ever() {
    let mut server = Stalled::start();
    server.log_long_lines();
    server.expect_decisions();
    server.process.signal(Signal::SIGINT);
    assert!(server.process.wait().success());
}

#[test]
fn an_error_that_stops_the_start_is_printed_in_every_format_and_at_every_level() {
    for flags in ["", "--log-format json", "--log-level off", "--log-format json --log-level off"] {
        let (status, printed) = run(&mut weir(&format!("serve --config no-such.yaml {flags}")));
        assert!(status == 1 && printed.contains("no-such.yaml"), "{flags}: {printed}");
    }
}
