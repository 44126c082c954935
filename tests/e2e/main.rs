//! Tests that start the built binary, and the real programs that it works with.
//!
//! Each folder covers one area. A test file imports only `harness` and `support`, never another test.

mod admin;
mod cli;
mod config;
mod deploy;
mod docs;
mod envoy;
mod faults;
mod grpc;
mod limits;
mod observe;
mod store;

mod harness;
#[path = "../support/mod.rs"]
mod support;
