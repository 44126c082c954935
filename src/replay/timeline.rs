//! Counts over time, in steps that widen as the log goes on.

use super::report::{Step, Time};
use crate::policy::Timestamp;

const MAX_STEPS: u64 = 240;
/// Each width divides the next. After a day, the widths double.
const WIDTHS_SECONDS: [u64; 11] = [1, 5, 10, 30, 60, 300, 600, 1800, 3600, 21_600, 86_400];

#[derive(Clone)]
pub struct Timeline {
    pub width_ms: u64,
    /// Only the steps with traffic are kept.
    pub steps: Vec<Step>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { width_ms: 1000, steps: Vec::new() }
    }
}

impl Timeline {
    /// Times must not go back.
    pub fn add(&mut self, now: Timestamp, requests: u64, denied: u64) {
        if let Some(last) =
            self.steps.last_mut().filter(|last| now.0 < last.time.0.0 + self.width_ms)
        {
            last.requests += requests;
            last.denied += denied;
            return;
        }
        self.steps.push(Step {
            time: Time(Timestamp(now.0 - now.0 % self.width_ms)),
            requests,
            denied,
        });
        while now.0.saturating_sub(self.steps[0].time.0.0) / self.width_ms >= MAX_STEPS {
            let wider = WIDTHS_SECONDS
                .into_iter()
                .map(|seconds| seconds * 1000)
                .find(|ms| *ms > self.width_ms);
            *self = self.widened(wider.unwrap_or(self.width_ms * 2));
        }
    }

    pub fn widened(&self, width_ms: u64) -> Self {
        let mut wide = Self { width_ms, steps: Vec::new() };
        for step in &self.steps {
            wide.add(step.time.0, step.requests, step.denied);
        }
        wide
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_widens_and_loses_nothing() {
        let mut timeline = Timeline::default();
        (0..86_400).for_each(|second| timeline.add(Timestamp(second * 1000), 1, second % 2));
        assert_eq!((timeline.width_ms, timeline.steps.len()), (600_000, 144));
        assert!(timeline.steps.iter().all(|step| (step.requests, step.denied) == (600, 300)));
        timeline.add(Timestamp(4_000_000_000_000), 1, 0);
        assert_eq!(
            timeline.steps.iter().map(|step| step.requests).collect::<Vec<_>>(),
            [86_400, 1]
        );
    }
}
