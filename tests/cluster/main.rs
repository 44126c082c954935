//! Tests that install the chart on a real Kubernetes API server, and run the built binary with it.
//!
//! `scripts/test --cluster` runs them. A control plane takes seconds to start, so each test starts
//! one and makes several related checks on it.

mod chart;
mod isolation;
mod scope;
mod status;
mod watcher;
mod webhook;

// These tests use only a part of the end-to-end tests' harness.
#[allow(dead_code, unused_imports)]
#[path = "../e2e/harness/mod.rs"]
mod harness;
mod kubernetes;
#[path = "../support/mod.rs"]
mod support;
