//! Makes a test read as config, calls and answers.

mod envoy;
mod grpc;
mod http;
mod load;
mod weir;

use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use envoy::Envoy;
pub use grpc::{Client, proto, request};
pub use http::{Http, serve_http};
pub use load::Load;
pub use weir::{Weir, shell, weir};

pub use crate::support::certs::Authority;
pub use crate::support::process::{Process, Signal, eventually, free_port, output, tool};
pub use crate::support::redis::{Cluster, Redis};

pub static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

/// For tests of counting, which a busy machine must not turn into tests of timeouts.
pub const PATIENT: &str = "--store-timeout 20s --request-timeout 30s";

/// The domain `app`, where each `user` may make `amount` calls a year and each `load` any number.
pub fn yearly(amount: u32) -> String {
    format!(
        "domain: app\ndescriptors:\n- {{key: user, rate_limit: {{unit: year, requests_per_unit: {amount}}}}}\n\
         - {{key: load, rate_limit: {{unit: year, requests_per_unit: 1000000000}}}}\n"
    )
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
