//! Limits how much a lane has in flight, by how long its round trips take.
//!
//! Work that waits inside Redis can no longer be withdrawn. So when Redis falls behind, the window
//! shrinks, and the queue forms in the lane, which sheds what would be late.

use std::time::Duration;

/// This many charges keep one core busy with a Redis that is 40 ms away.
const MAX_SIZE: usize = 4096;
/// A smaller batch is not worth a round trip of its own while others are in flight.
pub const MIN_BATCH: usize = 48;
const MIN_SIZE: usize = 2 * MIN_BATCH;
/// A batch is at most this part of the window, so that Redis works on one while others travel. That
/// also keeps one script from holding Redis for more than a few milliseconds.
const BATCHES_PER_WINDOW: usize = 4;
/// With no more charges than this in flight, a round trip shows the distance and not a queue.
const LIGHT_LOAD: usize = 128;
/// After this many replies in a row above the target, the window shrinks although they are in time.
/// That either ends the queue, or leads to a light load, which shows that the distance has grown.
const MAX_SLOW_REPLIES: usize = 32;

/// The charges that one connection has in flight, and how many it may have.
pub struct Window {
    size: usize,
    in_flight: usize,
    latest_round_trip: Duration,
    expected_round_trip: Duration,
    distance: Duration,
    slow_replies: usize,
}

/// What was known when a batch left.
pub struct Departure {
    charges: usize,
    /// The charges in flight, with those of this batch.
    in_flight: usize,
    timeout: Duration,
    previous_round_trip: Duration,
}

impl Window {
    /// `distance` is how long a round trip takes when there is no queue.
    pub fn new(distance: Duration) -> Self {
        Self {
            size: MAX_SIZE,
            in_flight: 0,
            latest_round_trip: distance,
            expected_round_trip: distance,
            distance,
            slow_replies: 0,
        }
    }

    /// How many more charges may leave.
    pub fn available(&self) -> usize {
        self.size.saturating_sub(self.in_flight)
    }

    /// How many charges the next batch may have.
    pub fn batch_limit(&self) -> usize {
        (self.size / BATCHES_PER_WINDOW).max(MIN_BATCH).min(self.available())
    }

    pub fn expected_round_trip(&self) -> Duration {
        self.expected_round_trip
    }

    pub fn distance(&self) -> Duration {
        self.distance
    }

    /// Lets the next batch leave whatever the last ones took. A lane that shed everything would
    /// otherwise never learn that Redis is quick again.
    pub fn forget_round_trips(&mut self) {
        self.expected_round_trip = Duration::ZERO;
    }

    pub fn sent(&mut self, charges: usize, timeout: Duration) -> Departure {
        self.in_flight += charges;
        Departure {
            charges,
            in_flight: self.in_flight,
            timeout,
            previous_round_trip: self.latest_round_trip,
        }
    }

    pub fn answered(&mut self, batch: &Departure, round_trip: Duration) {
        self.in_flight -= batch.charges;
        self.latest_round_trip = round_trip;
        // One pause delays all that is in flight, and says nothing about the next batch. So Redis
        // counts as slow only if it was slow before this batch left, too.
        let expected = round_trip.min(batch.previous_round_trip);
        self.expected_round_trip = expected;
        self.distance =
            if batch.in_flight <= LIGHT_LOAD { round_trip } else { self.distance.min(round_trip) };

        // A queue in Redis may use half of the time that the distance leaves.
        let slack = batch.timeout.saturating_sub(self.distance);
        let target = batch.timeout - slack / 2;
        self.slow_replies = if expected > target { self.slow_replies + 1 } else { 0 };
        // What is in flight is the rate times the round trip, so the two change in proportion.
        let size_for_target =
            |round_trip| (batch.in_flight as f64 * target.div_duration_f64(round_trip)) as usize;
        if expected > batch.timeout - slack / 4 || self.slow_replies > MAX_SLOW_REPLIES {
            self.size = self.size.min(size_for_target(expected)).max(MIN_SIZE);
            return;
        }
        if round_trip > target {
            return;
        }
        let mut size = self.size + batch.charges.div_ceil(4);
        // A window in use that grew until its replies reached the target would overshoot it.
        if batch.in_flight > self.size / 2 {
            size = size.min(size_for_target(round_trip).saturating_add(MIN_BATCH));
        }
        self.size = size.clamp(self.size, MAX_SIZE);
    }
}
