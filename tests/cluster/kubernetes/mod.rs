//! The helpers that only the cluster tests use.
//!
//! - `control_plane` runs etcd, the API server and the controllers.
//! - `api` calls the API server as its administrator, directly or with kubectl and Helm.
//! - `release` installs the chart, and `pod` does the kubelet's part of starting a replica.
//! - `resources` writes `RateLimitConfig` resources, and waits for their effects.

mod api;
mod control_plane;
mod pod;
mod release;
mod resources;

use std::time::{Duration, Instant};

pub use api::Api;
pub use control_plane::ControlPlane;
pub use release::Release;
pub use resources::*;

/// Like `eventually`, but it asks less often and waits longer, since a control plane is slow on a
/// busy machine. The limit only ends a test that has failed.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(180), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}
