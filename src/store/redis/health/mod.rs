//! Finds out whether a node works. The links in `pool/` run these checks.
//!
//! - `breaker` remembers that a node is failing, so that callers need not wait for it.
//! - `probe` checks that a node takes writes, and reads its clock.
//! - `key_loss` warns when a node has lost or evicted keys.

mod breaker;
mod key_loss;
mod probe;

pub use breaker::Breaker;
pub use key_loss::KeyLossCheck;
pub use probe::{probe, read_clock};
