//! The messages and services of `proto/`, by short names.

#[allow(clippy::all, dead_code)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/proto.rs"));
}

pub use generated::envoy::extensions::common::ratelimit::v3::*;
pub use generated::envoy::service::discovery::v3::*;
pub use generated::envoy::service::ratelimit::v3::*;
pub use generated::ratelimit::config::ratelimit::v3 as config;
