//! Everything in Redis that is not a decision. It has connections of its own, so that no decision
//! waits behind it.
//!
//! - `admin` stores admin records and their feed of changes, by `read.lua` and `write.lua`.
//! - `last_good` stores the last good versions of config documents.
//! - `scan` reads counters, searches for them, and clears them.
//! - `replication` confirms that a write has reached the master's replicas.
//! - `memory_use` reads how full each node is, and samples its keys.
//! - `nodes` reaches each master, or each shard of a proxy, for those two.
//! - `client` sends the commands of them all, through `cluster_client` on a cluster.
//! - `database_zero` warns of records that the first release left in another database.

mod admin;
mod client;
mod cluster_client;
mod database_zero;
mod last_good;
mod memory_use;
mod nodes;
pub mod replication;
pub mod scan;

pub use admin::AdminRecords;
pub use client::AdminClient;
pub use last_good::LastGoodStore;
pub use memory_use::{MemoryMeter, MemoryUse};

const READ_SCRIPT: &str = include_str!("read.lua");

/// Returns a command that writes a short-lived key, which a full Redis takes too.
fn mark(key: &str, lifetime_ms: u64) -> redis::Cmd {
    redis::cmd("EVAL").arg((include_str!("mark.lua"), 1, key, lifetime_ms)).clone()
}

/// How many items one command covers, so that none holds Redis for long.
const PAGE_SIZE: usize = 500;
