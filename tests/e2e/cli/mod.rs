//! The commands other than `serve`, and the flags and variables that start the server.

mod check;
mod envoy_config;
mod explain;
mod flags_and_exit_codes;
mod health;
mod ratelimit_compat;
mod replay;
mod replay_accuracy;
mod replay_envoy;
mod replay_leases;
mod replay_logs;
mod shared_limits;
mod test_command;
