//! Keeps a lasting fault in the log, without flooding it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::policy::Timestamp;

/// Lets something happen at most once in `QUIET_MS`, which is five minutes by default.
#[derive(Default)]
pub struct Throttle<const QUIET_MS: u64 = 300_000> {
    last: AtomicU64,
}

impl<const QUIET_MS: u64> Throttle<QUIET_MS> {
    /// A clock that is set back counts as time passing, so that it cannot silence a warning.
    pub fn is_due(&self, now: Timestamp) -> bool {
        let last = self.last.load(Relaxed);
        now.0.abs_diff(last) >= QUIET_MS
            && self.last.compare_exchange(last, now.0, Relaxed, Relaxed).is_ok()
    }
}
