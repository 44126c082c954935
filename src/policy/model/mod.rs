//! The data that config compiles to, and the request that is matched against it.
//!
//! A `rule` says which descriptors it matches, and has a `limit` for each `period`. An `action` is how
//! Envoy makes those descriptors, and a `request` is what it then sends. `duration` reads a time as people
//! write it.

pub mod action;
pub mod duration;
pub mod limit;
pub mod period;
pub mod request;
pub mod rule;
