//! The server under the system's limits on open files and on the size of a file.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::*;

/// Sets the limit as `ulimit` spells it, and then becomes the server.
fn serve_under(limit: &str, flags: &str) -> Weir {
    let mut command = Command::new("bash");
    command.args(["-ec", &format!(r#"ulimit {limit}; exec "$0" "$@""#)]);
    command.args([env!("CARGO_BIN_EXE_weir"), "serve"]).args(flags.split_whitespace());
    Weir::serve_with(&yearly(1), command)
}

#[test]
fn more_connections_than_the_soft_limit_on_open_files_are_served() {
    let weir = serve_under("-S -n 128", "");
    let idle: Vec<_> = (0..200).map(|_| TcpStream::connect(&weir.grpc).unwrap()).collect();
    let open_files = || fs::read_dir(format!("/proc/{}/fd", weir.process.id())).unwrap().count();
    eventually("all are accepted", || open_files() > idle.len());
    assert_eq!(weir.ask("user=ann"), "OK 0/1");
    assert_eq!(weir.http.get("/livez").status, 200);
}

#[test]
fn files_that_reach_the_size_limit_are_counted_and_stop_no_decision() {
    let folder = TempDir::new().unwrap();
    let path = |name| folder.path().join(name);
    let flags = format!(
        "--state-file {} --decision-log {} --decision-log-all",
        path("state.json").display(),
        path("decisions").display()
    );
    let weir = serve_under("-f 16", &flags);
    assert_eq!(weir.ask("user=ann"), "OK 0/1");
    eventually("it is saved", || path("state.json").exists());

    let flood = Load::of(&[&weir], 8, 1000, |number| request("app", &format!("user={number}")));
    assert_eq!(flood.finish().ok, 1000);
    for series in [
        "weir_state_file_failed_saves_total",
        r#"weir_decision_log_dropped_total{reason="write_failed"}"#,
    ] {
        eventually(series, || weir.metric(series) > 0);
    }
    weir.process.logged("cannot write the state file");
    eventually("the draft is removed", || !path("state.json.new").exists());
    assert_eq!(weir.ask("user=ann"), "OVER 0/1");

    drop(weir);
    assert_eq!(Weir::serve(&yearly(1), &flags).ask("user=ann"), "OVER 0/1");
}
