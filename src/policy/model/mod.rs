//! The data that config compiles to, and the request that is matched against it.

pub mod action;
pub mod limit;
pub mod period;
pub mod request;
pub mod rule;
