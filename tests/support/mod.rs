//! Real servers for tests and benchmarks. The unit tests, `e2e` and the benchmark each use a part.
#![allow(dead_code)]

pub mod certs;
pub mod mutants;
pub mod process;
pub mod proxy;
pub mod redis;
pub mod refusing;
