//! Counters that were lately brought back from the future.
//!
//! That frees a user whom a wrong clock would lock out. But if that clock still runs, its replica
//! finds the counter long idle and starts it afresh. So a counter is mended at most once a period.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use parking_lot::Mutex;
use tracing::warn;

use crate::policy::Timestamp;
use crate::timing::Throttle;

const MAX_REMEMBERED: usize = 100_000;

#[derive(Default)]
pub struct Mends {
    /// Until when each counter is left as it is.
    until: Mutex<HashMap<String, u64>>,
    /// The latest of those times, so that the usual call takes no lock.
    latest: AtomicU64,
    warning: Throttle,
}

impl Mends {
    pub fn is_recent(&self, key: &str, now: u64) -> bool {
        now < self.latest.load(Relaxed)
            && self.until.lock().get(key).is_some_and(|until| now < *until)
    }

    pub fn note(&self, key: &str, until: u64) {
        let mut counters = self.until.lock();
        // Each that is forgotten costs one more mend.
        if counters.len() >= MAX_REMEMBERED {
            counters.clear();
        }
        counters.insert(key.into(), until);
        self.latest.fetch_max(until, Relaxed);
    }

    /// For a counter that is in the future again.
    pub fn relapsed(&self) {
        if self.warning.is_due(Timestamp::now()) {
            warn!(
                "another replica counts by a clock that is ahead of this one's, so limits admit too much; \
                 set the machines' clocks right, or upgrade every replica and let it read the store's (+time)"
            );
        }
    }

    #[cfg(test)]
    pub fn forget(&self) {
        self.until.lock().clear();
    }
}
