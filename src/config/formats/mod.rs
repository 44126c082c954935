//! One file for each config format.
//!
//! - `solo` reads `RateLimitConfig`, `RateLimitServerConfig` and Gloo's `Settings`.
//! - `mesh` reads Gloo Mesh's `RateLimitClientConfig` and `RateLimitPolicy`.
//! - `envoy` reads envoyproxy/ratelimit's files, and `xds` reads the same rules from protobuf.
//! - `throttling` reads API throttling policies.
//! - `test` reads the `RateLimitTest` documents of `weir test`.
//! - `foreign` and `helm` recognize files that Weir cannot read, in order to say so.
//! - `detect` tells the formats apart.
//!
//! A new format needs a file here, a variant of [`Format`], and an arm in `config/reader.rs`.

mod detect;
pub mod envoy;
pub mod foreign;
pub mod helm;
pub mod mesh;
pub mod solo;
pub mod test;
pub mod throttling;
pub mod xds;

pub use detect::{Format, looks_like_config};
