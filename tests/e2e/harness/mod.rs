//! The helpers that tests share, so that a test reads as config, calls and answers.
//!
//! - `weir`, `envoy`, `redis` and `browser` start real programs, and `commands` runs short ones.
//! - `grpc`, `http`, `raw` and `load` make calls, and `recorder` shows those that Envoy makes.
//! - `ads`, `api_server` and `gate` are fakes, for what a real server cannot be made to do.
//! - `configs`, `scenarios` and `replay` hold the inputs and checks that several files use.
//! - `markdown` reads the pages of the manual.

mod ads;
mod api_server;
mod browser;
mod commands;
mod configs;
mod envoy;
mod gate;
mod grpc;
mod http;
mod load;
mod markdown;
pub mod proto;
pub mod raw;
mod recorder;
mod redis;
pub mod replay;
mod scenarios;
mod upstream;
mod weir;

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use ads::{Ads, resource};
pub use api_server::ApiServer;
pub use browser::Browser;
pub use commands::{examples, run, run_on_files, validate_bootstrap};
pub use configs::{long_routes, two_per_hour, yearly};
pub use envoy::{Envoy, serve_behind_envoy};
pub use gate::Gate;
pub use grpc::{Client, lease_id, request, tls_client};
pub use http::{Http, serve_http};
pub use load::Load;
pub use markdown::Page;
pub use recorder::Recorder;
pub use redis::{sentinel, store_tls_flags};
pub use scenarios::*;
pub use upstream::Upstream;
pub use weir::{Weir, shell, stop_and_read_events, weir};

pub use crate::support::certs::Authority;
pub use crate::support::process::{Process, Signal, eventually, free_port, output, tool};
pub use crate::support::redis::{Cluster, Redis};

pub static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

/// Tests of counting pass these flags, so that a busy machine does not cause timeouts.
pub const LONG_TIMEOUTS: &str = "--store-timeout 20s --request-timeout 30s";

pub const ALGORITHMS: [&str; 3] = ["fixed_window", "sliding_window", "token_bucket"];

/// Preloads libfaketime, whose own variables then set the wall clock.
pub fn with_wrong_clock(command: &mut Command) -> &mut Command {
    let folders =
        [concat!(env!("CARGO_MANIFEST_DIR"), "/.tools/debian/usr/lib"), "/usr/lib", "/usr"];
    let inside = folders.into_iter().flat_map(std::fs::read_dir).flatten().flatten();
    let mut candidates = inside.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
    let library = candidates.find(|path| path.exists()).expect("libfaketime; run scripts/test");
    command.env("LD_PRELOAD", library).env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
}

/// Renames over the file, since libfaketime gives up on one that is half written.
pub fn set_clock(file: &Path, offset: &str) {
    let next = file.with_extension("next");
    std::fs::write(&next, offset).and_then(|()| std::fs::rename(&next, file)).unwrap();
}

pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// The binary reads the real clock, so a test of a window this long must not start near its end.
pub fn stay_inside_window(seconds: u64) {
    let left = seconds - unix_time() % seconds;
    if left <= 20 {
        std::thread::sleep(Duration::from_secs(left));
    }
}

/// Returns, for each document, the first reason that it does not fit the JSON Schema, or else "".
pub fn schema_errors(schema: &str, documents: &[serde_json::Value]) -> Vec<String> {
    const SCRIPT: &str = "
import json, sys, jsonschema
schema, documents = (json.load(open(path)) for path in sys.argv[1:])
kind = jsonschema.validators.validator_for(schema)
kind.check_schema(schema)
print(json.dumps([next((error.message for error in kind(schema).iter_errors(one)), '') for one in documents]))";
    let file = tempfile::NamedTempFile::new().unwrap();
    serde_json::to_writer(&file, documents).unwrap();
    serde_json::from_str(&output(tool("python").args(["-c", SCRIPT, schema]).arg(file.path())))
        .unwrap()
}
