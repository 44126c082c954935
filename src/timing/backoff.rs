//! Exponential back-off with jitter.

use std::time::Duration;

/// The delays between attempts at something that keeps failing.
#[derive(Clone, Copy)]
pub struct Backoff {
    first: Duration,
    max: Duration,
    next: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, max: Duration) -> Self {
        Self { first, max, next: first }
    }

    /// Each delay is twice the last, up to the maximum. It is moved by up to a quarter either way,
    /// so that replicas do not retry in step.
    pub fn next_delay(&mut self) -> Duration {
        let delay = self.next.mul_f64(0.75 + fastrand::f64() / 2.0);
        self.next = (self.next * 2).min(self.max);
        delay
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_maximum_and_start_again_after_a_reset() {
        let mut backoff = Backoff::new(Duration::from_secs(4), Duration::from_secs(20));
        for _ in 0..50 {
            for range in [3..=5, 6..=10, 12..=20, 15..=25, 15..=25] {
                assert!(range.contains(&backoff.next_delay().as_secs()));
            }
            backoff.reset();
        }
    }
}
