//! Decides how many calls a connection may start in one turn, and how long the rest may wait.
//!
//! A core gives each of its connections a turn, and that *round* must be short against the callers'
//! deadline: a call needs one turn to start, and with Redis a later one to be answered. So each
//! connection times the rounds, takes fewer calls after a long one, and more after a short one.
//!
//! The calls that are left over wait. As in CoDel, a burst may wait long, but a queue that stands
//! is kept short, so that the calls which are decided are still wanted.

use std::task::Context;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::timing::when_woken;

const MIN_QUANTUM: usize = 8;
const MAX_QUANTUM: usize = 256;
const MAX_ROUND: Duration = Duration::from_millis(5);
/// A connection counts as overloaded for this long after it has shed a call.
const OVERLOAD_MEMORY: Duration = Duration::from_millis(100);

pub struct Pacer {
    /// How many calls the connection may start in one round.
    quantum: usize,
    round: Option<Round>,
    last_shed: Option<Instant>,
}

struct Round {
    start: Instant,
    started_calls: usize,
    /// This is ready once the core's other tasks have had their turn, and it has looked for I/O.
    end: BoxFuture<'static, ()>,
}

impl Default for Pacer {
    fn default() -> Self {
        Self { quantum: MAX_QUANTUM / 2, round: None, last_shed: None }
    }
}

impl Pacer {
    /// How many more calls may start now. If none may, the task is woken when the round ends.
    pub fn allowance(&mut self, context: &mut Context<'_>, deadline: Option<Duration>) -> usize {
        let Some(round) = &mut self.round else { return self.quantum };
        if round.end.poll_unpin(context).is_pending() {
            return self.quantum.saturating_sub(round.started_calls);
        }
        let (took, was_full) = (round.start.elapsed(), round.started_calls >= self.quantum);
        self.round = None;
        self.adjust(took, was_full, deadline);
        self.quantum
    }

    fn adjust(&mut self, took: Duration, was_full: bool, deadline: Option<Duration>) {
        if took > deadline.map_or(MAX_ROUND, |deadline| MAX_ROUND.min(deadline / 8)) {
            self.quantum = (self.quantum * 3 / 4).max(MIN_QUANTUM);
        } else if was_full {
            self.quantum = (self.quantum + MIN_QUANTUM).min(MAX_QUANTUM);
        }
    }

    /// Notes that calls have started. With `has_more`, the task is woken for another turn.
    pub fn spend(&mut self, context: &mut Context<'_>, calls: usize, has_more: bool) {
        if let Some(round) = &mut self.round {
            round.started_calls += calls;
            return;
        }
        // To time a round takes a system call, which a few calls are not worth.
        if has_more || calls >= MIN_QUANTUM {
            let mut end = when_woken(tokio::task::yield_now()).boxed();
            // The first poll always yields.
            let _ = end.poll_unpin(context);
            self.round = Some(Round { start: Instant::now(), started_calls: calls, end });
        }
    }

    /// How long a call may wait for its turn.
    pub fn max_wait(&self, deadline: Duration, now: Instant) -> Duration {
        let is_overloaded = self.last_shed.is_some_and(|last| now - last < OVERLOAD_MEMORY);
        if is_overloaded { deadline / 4 } else { deadline / 2 }
    }

    pub fn note_shedding(&mut self, now: Instant) {
        self.last_shed = Some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEADLINE: Duration = Duration::from_millis(20);

    #[test]
    fn the_quantum_settles_where_a_round_takes_an_eighth_of_the_deadline() {
        // Each call takes 5 µs, and every connection of the core takes as many as this one.
        for (connections, settled) in [(1, 256..=256), (10, 36..=58), (1000, 8..=8)] {
            let mut pacer = Pacer::default();
            for round in 0..100 {
                let took = Duration::from_micros(5 * connections * pacer.quantum as u64);
                pacer.adjust(took, true, Some(DEADLINE));
                assert!(round < 30 || settled.contains(&pacer.quantum), "{}", pacer.quantum);
            }
        }
    }

    #[test]
    fn a_burst_may_wait_longer_than_a_standing_queue() {
        let (mut pacer, now) = (Pacer::default(), Instant::now());
        assert_eq!(pacer.max_wait(DEADLINE, now), DEADLINE / 2);
        pacer.note_shedding(now);
        assert_eq!(pacer.max_wait(DEADLINE, now + DEADLINE), DEADLINE / 4);
        assert_eq!(pacer.max_wait(DEADLINE, now + OVERLOAD_MEMORY), DEADLINE / 2);
    }
}
