//! The HTTP and admin APIs, `weir admin` and the status page.

mod api;
mod caller_limits;
mod cli;
mod full_redis;
mod lease_ends;
mod leases_and_bans;
mod malformed_input;
mod record_sync;
mod replication;
mod runbook;
mod status_page;
mod tokens_and_validation;
mod unmatched;
mod usage_and_overrides;
mod warnings;
