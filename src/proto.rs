//! The messages and services that `build.rs` makes of `proto/`.
#![allow(clippy::all, dead_code)]

include!(concat!(env!("OUT_DIR"), "/proto.rs"));
