//! Starts the built binary as a server, and reads its metrics.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Client, Http, Process, Signal};

/// Makes a command for the binary, with these space-separated arguments and none of this process's
/// variables.
pub fn weir(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_weir"));
    command.env_clear().args(arguments.split_whitespace());
    command
}

/// A running server.
pub struct Weir {
    pub process: Process,
    pub grpc: String,
    pub http: Http,
    folder: TempDir,
}

impl Weir {
    /// Serves a folder that holds `config` as `limits.yaml`.
    pub fn serve(config: &str, flags: &str) -> Self {
        Self::serve_with(config, weir(&format!("serve {flags}")))
    }

    pub fn serve_with(config: &str, mut command: Command) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("limits.yaml"), config).unwrap();
        command.arg("--config").arg(folder.path());
        Self { folder, ..Self::start(command) }
    }

    /// Starts the server on ports that the system picks, unless a flag says otherwise.
    pub fn start(mut command: Command) -> Self {
        command.envs([
            ("WEIR_GRPC_ADDR", "127.0.0.1:0"),
            ("WEIR_HTTP_ADDR", "127.0.0.1:0"),
            ("WEIR_LOG_FORMAT", "json"),
        ]);
        Self::exactly(command)
    }

    /// Starts the command as it is. It must make the server log as JSON.
    pub fn exactly(mut command: Command) -> Self {
        let mut process = Process::start(&mut command);
        process.until("it serves", |process| process.log().contains(r#""serving""#));
        let line: Value = serde_json::from_str(&process.logged(r#""serving""#)).unwrap();
        let address = |port: &str| line[port].as_str().unwrap().to_owned();
        Self {
            process,
            grpc: address("grpc"),
            http: Http::new(address("http")),
            folder: TempDir::new().unwrap(),
        }
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn client(&self) -> Client {
        Client::new(&self.grpc)
    }

    /// The answer to one call in the domain `app`, as [`Client::ask`] gives it.
    pub fn ask(&self, descriptors: &str) -> String {
        self.client().ask("app", descriptors)
    }

    /// The value of the series that is written this way in `/metrics`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> u64 {
        self.reading(series) as u64
    }

    #[track_caller]
    pub fn reading(&self, series: &str) -> f64 {
        let text = self.http.get("/metrics").body;
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("{series} is not in:\n{text}")).parse().unwrap()
    }

    /// How many calls it has decided.
    pub fn decisions(&self) -> u64 {
        let count = |result| self.metric(&format!(r#"weir_decisions_total{{result="{result}"}}"#));
        count("allowed") + count("denied")
    }

    /// How many calls and connections it has turned away for this reason.
    pub fn refused(&self, reason: &str) -> u64 {
        self.metric(&format!(r#"weir_refused_calls_total{{reason="{reason}"}}"#))
    }

    pub fn grpc_port(&self) -> &str {
        self.grpc.rsplit(':').next().unwrap()
    }
}

/// Runs commands from the docs, with the binary and the tools on the `PATH`. Any failure ends it.
pub fn shell(script: &str) -> Command {
    let binary = Path::new(env!("CARGO_BIN_EXE_weir")).parent().unwrap().display();
    let path = format!(
        "{binary}:{}/.tools/bin:{}",
        env!("CARGO_MANIFEST_DIR"),
        std::env::var("PATH").unwrap()
    );
    let mut command = Command::new("bash");
    command.args(["-ec", script]).env("PATH", path).env("no_proxy", "*");
    command
}

/// Stops the server, and returns the CloudEvents that it printed.
pub fn stop_and_read_events(weir: &mut Weir) -> Vec<Value> {
    weir.process.signal(Signal::SIGINT);
    assert!(weir.process.wait().success());
    weir.process
        .log()
        .lines()
        .filter(|line| line.contains("specversion"))
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}
