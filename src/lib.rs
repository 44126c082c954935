//! Weir is a global rate limit server for Envoy and the gateways built on it.
//!
//! Its interfaces are the command line, gRPC and HTTP. The library's whole API is [`run`].

mod admin;
mod analysis;
mod cli;
mod config;
mod cores;
mod envoy;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod grpc;
mod http;
#[cfg(test)]
mod layering;
mod limiter;
mod net;
mod observe;
mod policy;
mod proto;
mod registry;
mod replay;
mod service;
mod source;
mod store;
mod timing;

#[cfg(test)]
#[path = "../tests/support/mod.rs"]
mod support;

pub use cli::run;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
