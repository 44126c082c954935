//! A memory store that is swept by the log's clock.

use std::sync::Arc;

use crate::policy::Timestamp;
use crate::store::MemoryStore;

const MIN_STEPS_BETWEEN_SWEEPS: usize = 4096;

pub struct Counters {
    pub store: Arc<MemoryStore>,
    max: usize,
    last_sweep_second: u64,
    steps_to_sweep: usize,
}

impl Counters {
    pub fn new(max: usize) -> Self {
        Self {
            store: Arc::new(MemoryStore::new(max)),
            max,
            last_sweep_second: 0,
            steps_to_sweep: 0,
        }
    }

    /// Returns the store, after sweeping it if that is due.
    ///
    /// A log's seconds can pass far faster than a sweep takes, so each sweep waits for as many steps
    /// as there were counters after the last. A full store does not wait, or it would evict needlessly.
    pub fn at(&mut self, now: Timestamp) -> &MemoryStore {
        self.steps_to_sweep = self.steps_to_sweep.saturating_sub(1);
        let is_due = self.steps_to_sweep == 0 || self.store.live_counters() >= self.max;
        if is_due && now.0 / 1000 > self.last_sweep_second {
            self.store.sweep(now);
            self.last_sweep_second = now.0 / 1000;
            self.steps_to_sweep = self.store.live_counters().max(MIN_STEPS_BETWEEN_SWEEPS);
        }
        &self.store
    }

    pub fn evictions(&self) -> u64 {
        self.store.evictions()
    }
}
