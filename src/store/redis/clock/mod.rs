//! What Redis has to do with time. The clock itself is [`crate::store::Clock`].
//!
//! - `server_time` reads the store's clock.
//! - `repair` limits how often a counter is corrected after clock skew.

mod repair;
mod server_time;

pub use repair::ClockRepairs;
pub use server_time::{TimeCommand, parse_time};
