//! Turns requests into Redis commands, and replies into outcomes.
//!
//! - `op` is one charge as it is sent, and chooses the cheapest strategy for a request.
//! - `job` is one request's ops on one node, with the channel for its answer.
//! - `script` encodes calls to `add.lua`, for fixed windows, and to `charge.lua`, for everything.
//!   `leases.lua` is the part of that script that keeps leases.
//! - `batch` sends many jobs in one round trip, and answers them.

mod batch;
mod job;
mod op;
mod script;

pub use batch::{load_scripts, send_batch};
pub use job::{Deadline, Job, JobError, reject_all};
pub use op::{Op, Strategy};
