//! Everything in Redis that is not a decision. It has connections of its own, so that no decision
//! waits behind it.
//!
//! - `admin` stores admin records and their feed of changes, by `read.lua` and `write.lua`.
//! - `last_good` stores the last good versions of config documents.
//! - `scan` searches for counters, and clears them.
//! - `client` sends the commands of those three, through `cluster_client` on a cluster.
//! - `database_zero` warns of records that the first release left in another database.

mod admin;
mod client;
mod cluster_client;
mod database_zero;
pub mod last_good;
pub mod scan;

pub use admin::AdminRecords;
pub use client::AdminClient;

/// How many items one command covers, so that none holds Redis for long.
const PAGE_SIZE: usize = 500;
