//! Each Redis topology and its failures, and what the stores keep across restarts and releases.

mod clock_skew;
mod cluster;
mod idle_cost;
mod known_denials;
mod managed_redis;
mod outages;
mod redis_auth;
mod released_formats;
mod resource_limits;
mod sentinel;
mod slow_network;
mod state_file;
mod topology_detection;
