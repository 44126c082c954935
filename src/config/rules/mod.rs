//! Reads the parts of a config that several formats share.
//!
//! - `descriptors` walks a tree of descriptors.
//! - `step` reads what one descriptor matches: its `key`, and its `value` or pattern.
//! - `limit` reads a `rateLimit`, or a list of `limits`.
//! - `leases` reads a limit's fields that are about leases and bans.
//! - `actions` reads `rateLimits`, which tell Envoy which descriptors to send.
//! - `typos` catches mistakes that would leave a document with no rules.

pub mod actions;
pub mod descriptors;
pub mod leases;
pub mod limit;
pub mod step;
pub mod typos;
