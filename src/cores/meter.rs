//! How long a core has worked. Tokio's own figure stands still while a core is at its busiest.

use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Meter {
    before: Duration,
    awake_since: Option<Instant>,
}

impl Meter {
    pub fn wake(&mut self, now: Instant) {
        self.awake_since = Some(now);
    }

    pub fn sleep(&mut self, now: Instant) {
        *self = Self { before: self.busy(now), awake_since: None };
    }

    pub fn busy(&self, now: Instant) -> Duration {
        self.before + self.awake_since.map_or(Duration::ZERO, |since| now - since)
    }
}
