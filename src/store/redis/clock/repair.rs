//! Tracks counters whose timestamps were corrected after clock skew, so that each is corrected at
//! most once per period.
//!
//! A repair frees a user whom a wrong clock would lock out. But if that clock still runs, its replica
//! then finds the counter long idle and starts it afresh, so each repair can admit too much.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use parking_lot::Mutex;
use tracing::warn;

use crate::policy::Timestamp;
use crate::timing::Throttle;

const MAX_REMEMBERED: usize = 100_000;

/// The counters that were repaired lately.
#[derive(Default)]
pub struct ClockRepairs {
    /// For each counter, the time before which it is not repaired again.
    until: Mutex<HashMap<String, u64>>,
    /// The latest of those times, so that the usual call takes no lock.
    latest: AtomicU64,
    warning: Throttle,
}

impl ClockRepairs {
    pub fn is_recent(&self, key: &str, now: u64) -> bool {
        now < self.latest.load(Relaxed)
            && self.until.lock().get(key).is_some_and(|until| now < *until)
    }

    pub fn record(&self, key: &str, until: u64) {
        let mut counters = self.until.lock();
        // A counter that is forgotten is merely repaired once more.
        if counters.len() >= MAX_REMEMBERED {
            counters.clear();
        }
        counters.insert(key.into(), until);
        self.latest.fetch_max(until, Relaxed);
    }

    /// This is called when a counter that was repaired is in the future again.
    pub fn warn_of_lasting_skew(&self) {
        if self.warning.is_due(Timestamp::now()) {
            warn!(
                "another replica counts by a clock that is ahead of this one's, so limits admit too much; \
                 set the machines' clocks right, or upgrade every replica and let it read the store's (+time)"
            );
        }
    }

    #[cfg(test)]
    pub fn clear(&self) {
        self.until.lock().clear();
    }
}
