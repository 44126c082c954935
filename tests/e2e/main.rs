//! Tests that start the built binary, and the real programs that it works with.

mod admin;
mod admin_guards;
mod cli;
mod clocks;
mod cluster;
mod delivery;
mod deploy;
mod differential;
mod drop_in;
mod envoy;
mod envoy_gateway;
mod events;
mod explain;
mod generated;
mod grpc;
mod harness;
mod kubernetes;
mod late_costs;
mod lifecycle;
mod metrics;
mod outages;
mod page;
mod plain_url;
mod released;
mod reload;
mod secrets;
mod sentinel;
mod state_file;
mod statsd;
mod store_access;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod traces;
mod xds;
