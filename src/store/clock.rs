//! The time that all replicas agree on: the store's.
//!
//! It is kept as an offset from this machine's monotonic clock, so a wall clock that is wrong or jumps
//! changes nothing. Until the store has been read, it is the wall clock.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::{info, warn};

use crate::policy::Timestamp;

const UNREAD: i64 = i64::MIN;
const WARN_ABOVE_SECONDS: f64 = 1.0;
/// Another node's clock takes over when the one in use has not been read for this long.
const STALE_AFTER: Duration = Duration::from_secs(5);

/// The store's time, as far as this replica can tell it.
pub struct Clock {
    start: Instant,
    /// The store's Unix time at `start`, in microseconds.
    offset: AtomicI64,
    source: Mutex<Source>,
}

#[derive(Default)]
struct Source {
    /// The rank of the node that was last believed, and when.
    latest: Option<(u32, Instant)>,
    is_skewed: bool,
}

impl Source {
    /// Whether a node of a lower rank has been read lately.
    fn outranks(&self, rank: u32, now: Instant) -> bool {
        self.latest.is_some_and(|(believed, at)| believed < rank && now - at < STALE_AFTER)
    }
}

/// What a node said the time was, at some moment between `asked` and `answered`.
pub(super) struct TimeSample {
    pub unix_micros: i64,
    pub asked: Instant,
    pub answered: Instant,
    /// Every replica believes the node with the lowest rank.
    pub rank: u32,
}

impl Default for Clock {
    fn default() -> Self {
        Self { start: Instant::now(), offset: AtomicI64::new(UNREAD), source: Mutex::default() }
    }
}

impl Clock {
    pub fn now(&self) -> Timestamp {
        Timestamp(self.micros_at(Instant::now()).max(0) as u64 / 1000)
    }

    /// How many seconds this machine's wall clock is ahead of the store's.
    pub fn skew(&self) -> f64 {
        ((wall_micros() - self.micros_at(Instant::now())) / 1000) as f64 / 1000.0
    }

    /// Whether it is worth asking the node of this rank for the time.
    pub(super) fn would_believe(&self, rank: u32) -> bool {
        !self.source.lock().outranks(rank, Instant::now())
    }

    pub(super) fn correct(&self, sample: &TimeSample) {
        let mut source = self.source.lock();
        if source.outranks(sample.rank, sample.answered) {
            return;
        }
        source.latest = Some((sample.rank, sample.answered));

        // The clock moves only as far as the sample proves it wrong, so that a slow answer does no harm.
        let earliest = sample.unix_micros;
        let latest = earliest.saturating_add(micros(sample.answered - sample.asked));
        let time = self.micros_at(sample.answered).clamp(earliest, latest);
        self.offset.store(time - micros(sample.answered - self.start), Relaxed);

        let skew = self.skew();
        let is_skewed = skew.abs() > WARN_ABOVE_SECONDS;
        if is_skewed && !source.is_skewed {
            warn!(
                "this machine's clock is {:.1} s {} the store's; limits follow the store's",
                skew.abs(),
                if skew > 0.0 { "ahead of" } else { "behind" }
            );
        } else if !is_skewed && source.is_skewed {
            info!("this machine's clock agrees with the store's again");
        }
        source.is_skewed = is_skewed;
    }

    fn micros_at(&self, moment: Instant) -> i64 {
        match self.offset.load(Relaxed) {
            UNREAD => wall_micros(),
            offset => offset.saturating_add(micros(moment - self.start)),
        }
    }
}

fn wall_micros() -> i64 {
    micros(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

fn micros(duration: Duration) -> i64 {
    duration.as_micros() as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_the_first_node_as_far_as_each_sample_proves() {
        let clock = Clock::default();
        let at = |ms| clock.start + Duration::from_millis(ms);
        for (rank, asked, answered, said, expected) in [
            (1, 0, 2, 50_000, 50_002),
            (1, 1_000, 4_000, 51_500, 54_000),
            (0, 5_000, 5_001, 90_000, 90_000),
            (1, 6_000, 6_001, 56_000, 91_000),
            (1, 11_000, 11_001, 61_000, 61_001),
        ] {
            let (asked, answered) = (at(asked), at(answered));
            clock.correct(&TimeSample { unix_micros: said * 1000, asked, answered, rank });
            assert_eq!(clock.micros_at(answered), expected * 1000);
        }
    }
}
