//! Small tools for deciding when to act: retries, repeated warnings and task wake-ups.

mod backoff;
mod throttle;
mod wake_coalescing;

pub use backoff::Backoff;
pub use throttle::Throttle;
pub use wake_coalescing::{in_one_turn, when_woken};
