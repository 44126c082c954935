//! Small tools for deciding when to act: retries, repeated warnings and task wake-ups.
//!
//! `backoff` spaces out retries, `throttle` spaces out warnings, and `wake_coalescing` saves polls.

mod backoff;
mod throttle;
mod wake_coalescing;

pub use backoff::Backoff;
pub use throttle::Throttle;
pub use wake_coalescing::{in_one_turn, when_woken};
