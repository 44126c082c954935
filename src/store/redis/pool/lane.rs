//! A lane is one connection to a node, a bounded queue, and a task that empties it in batches.
//!
//! A lone request leaves at once. Those that arrive during a round trip wait for its end, so batches
//! grow with the load. They wait for a millisecond or two at most, so a distant Redis costs a request
//! one round trip and not two.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use smallvec::SmallVec;
use tokio::runtime::Handle;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use super::link::Link;
use super::queue::Queue;
use super::window::{MIN_BATCH, Window};
use crate::store::redis::client::Failure;
use crate::store::redis::commands::{Deadline, Job, JobError, Op, Strategy, reject_all};
use crate::store::redis::health::Breaker;
use crate::store::{Outcomes, StoreError};
use crate::timing::{Backoff, when_woken};

const MAX_QUEUED: usize = 16_384;
/// A batch this large is worth a round trip of its own, so it leaves while others are in flight.
/// That keeps a busy Redis from standing idle.
const EARLY_BATCH: usize = MIN_BATCH;
/// With this many batches in flight, Redis has enough to do, and the next one may as well grow.
const ENOUGH_IN_FLIGHT: usize = 3;
/// Any batch may leave this long after the last. A near Redis has answered by then.
const MAX_HOLD: Duration = Duration::from_millis(1);
/// A follower sends no heartbeats, so it closes a connection that has been unused for this long.
const MAX_IDLE: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const SLOWEST_RETRY: Duration = Duration::from_millis(400);

/// The callers' end of a lane.
pub struct Lane {
    queue: mpsc::Sender<Job>,
    /// This signals that an early batch is waiting, so that the task need not wake for every job.
    early_batch: Arc<Notify>,
    /// This signals that a lane which has closed its idle connection is needed again.
    wanted: Arc<Notify>,
    pub breaker: Arc<Breaker>,
}

impl Lane {
    pub fn start(link: Link, runtime: &Handle) -> Self {
        let (queue, jobs) = mpsc::channel(MAX_QUEUED);
        let (early_batch, wanted) = (Arc::<Notify>::default(), Arc::<Notify>::default());
        let lane = Self {
            queue,
            early_batch: early_batch.clone(),
            wanted: wanted.clone(),
            breaker: link.breaker.clone(),
        };
        runtime.spawn(Driver { queue: Queue::new(jobs), early_batch, wanted, link }.run());
        lane
    }

    /// Queues the request at once. Dropping the future withdraws it, unless it is already on its way.
    pub fn submit(&self, ops: SmallVec<[Op; 1]>, asking: bool, deadline: Deadline) -> Answer {
        let (reply, answer) = oneshot::channel();
        let job = Job { strategy: Strategy::for_request(&ops), ops, asking, deadline, reply };
        if let Err(failure) = self.breaker.admit(deadline.timeout) {
            reject_all([job], &failure.into());
            return Answer(answer);
        }
        match self.queue.try_send(job) {
            // The task holds the first job of a batch, so the channel has one fewer.
            Ok(()) if MAX_QUEUED - self.queue.capacity() == EARLY_BATCH - 1 => {
                self.early_batch.notify_one()
            }
            Ok(()) => {}
            Err(TrySendError::Full(job)) => reject_all([job], &StoreError::Overloaded.into()),
            Err(TrySendError::Closed(job)) => reject_all([job], &JobError::Misrouted),
        }
        Answer(answer)
    }

    /// Has the lane connect again, if it has closed its connection for being idle.
    pub fn wake(&self) {
        self.wanted.notify_waiters();
    }
}

/// The future answer to a job.
pub struct Answer(oneshot::Receiver<Result<Outcomes, JobError>>);

impl Future for Answer {
    type Output = Result<Outcomes, JobError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0
            .poll_unpin(context)
            .map(|answer| answer.unwrap_or_else(|_| Err(Failure::Timeout.into())))
    }
}

/// The lane's task.
struct Driver {
    queue: Queue,
    early_batch: Arc<Notify>,
    wanted: Arc<Notify>,
    link: Link,
}

/// Why a connection that had not failed was closed.
enum Closed {
    /// The node has moved, or the lane has been dropped.
    Moved,
    Idle,
}

impl Driver {
    /// Connects and serves, again and again, until the lane is no longer needed.
    async fn run(mut self) {
        let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY);
        while self.is_needed() {
            let start = Instant::now();
            match self.link.connect().await {
                Ok(connection) => {
                    self.link.breaker.connected();
                    // One failure only costs a new connection; it takes another to open the breaker.
                    let failure = match self.serve(&connection).await {
                        Ok(Closed::Moved) => continue,
                        Ok(Closed::Idle) => {
                            drop(connection);
                            self.sleep_until_wanted().await;
                            continue;
                        }
                        Err(failure) => failure,
                    };
                    self.link.shared.request_topology_refresh();
                    if start.elapsed() > SLOWEST_RETRY {
                        warn!(node = %self.link.breaker.node, "reconnecting to the store: {failure}");
                        backoff.reset();
                        continue;
                    }
                    self.give_up(start, failure);
                }
                Err(failure) => self.give_up(start, failure),
            }
            tokio::select! {
                () = sleep(backoff.next_delay()) => {}
                () = self.link.address_changed() => {}
            }
        }
        self.queue.close(&JobError::Misrouted).await;
    }

    async fn sleep_until_wanted(&mut self) {
        self.link.breaker.suspend();
        tokio::select! {
            () = self.wanted.notified() => {}
            _ = self.queue.wait() => {}
        }
    }

    fn is_needed(&self) -> bool {
        let is_drained = self.queue.is_closed() && self.queue.len() == 0;
        !is_drained && !self.link.is_superseded()
    }

    /// Opens the breaker and fails the queued jobs. After a mere timeout they stay queued, since the
    /// node may be back before their own timeouts end.
    fn give_up(&mut self, since: Instant, failure: Failure) {
        self.link.breaker.trip(since, failure.clone());
        self.link.tell_followers(Err(failure.clone()));
        self.link.shared.request_topology_refresh();
        if failure != Failure::Timeout || self.queue.is_closed() {
            self.queue.reject_all(&failure.into());
        }
    }

    /// Sends batches on one connection, until it fails or should be closed.
    async fn serve(&mut self, connection: &MultiplexedConnection) -> Result<Closed, Failure> {
        let Self { queue, early_batch, link, .. } = self;
        let link = &*link;
        let mut should_close = pin!(when_woken(async {
            tokio::select! {
                () = link.address_changed() => Ok(()),
                result = link.monitor(connection.clone()) => result,
            }
        }));
        let is_leader = link.leader.is_some();
        let mut heartbeat = pin!(when_woken(link.heartbeat(connection.clone())));
        let mut idle_check = pin!(sleep(MAX_IDLE));
        // Tokio makes a system call for each new timer that is earlier than all those it had when it
        // last slept. This one, which nothing waits for, spares later requests' timeouts that call.
        let mut earliest_timer = pin!(sleep(Duration::ZERO));
        let mut window = Window::new(link.node.distance());
        let mut in_flight = Vec::new();
        let mut last_sent = Instant::now();
        let result = loop {
            let now = Instant::now();
            let has_job = queue.has_job();
            let is_full = window.available() < MIN_BATCH;
            if has_job && is_full {
                queue.note_held_back(now);
            }
            // What is sent to a silent node is lost with the connection. What waits may get the next.
            let may_send = has_job && !is_full && !link.breaker.is_silent();
            let is_due = || {
                in_flight.is_empty()
                    || now >= last_sent + MAX_HOLD
                    || (in_flight.len() < ENOUGH_IN_FLIGHT && queue.len() >= EARLY_BATCH)
            };
            if may_send && is_due() {
                let batch = queue.next_batch(&window, now);
                if let Some(timeout) = batch.iter().map(|job| job.deadline.timeout).max() {
                    if earliest_timer.deadline() <= now {
                        earliest_timer.as_mut().reset(batch[0].deadline.end());
                    }
                    let departure =
                        window.sent(batch.iter().map(|job| job.ops.len()).sum(), timeout);
                    let round_trip = link.round_trip(connection.clone(), batch, timeout);
                    in_flight.push(Box::pin(round_trip.map(|result| (departure, result))));
                    last_sent = now;
                }
                continue;
            }
            let is_idle = in_flight.is_empty();
            tokio::select! {
                biased;
                result = &mut should_close => break result.map(|()| Closed::Moved),
                result = &mut heartbeat, if is_leader => {
                    let round_trip = match result {
                        Ok(round_trip) => round_trip,
                        Err(failure) => break Err(failure),
                    };
                    // Under load a heartbeat waits behind batches, and then the window knows better.
                    let distance = if is_idle { round_trip } else { round_trip.min(window.distance()) };
                    link.node.set_distance(distance);
                    heartbeat.set(when_woken(link.heartbeat(connection.clone())));
                }
                (departure, result) = first_done(&mut in_flight) => match result {
                    Ok(round_trip) => window.answered(&departure, round_trip),
                    Err(failure) => break Err(failure),
                },
                has_job = queue.wait(), if !has_job => {
                    if !has_job {
                        break Ok(Closed::Moved);
                    }
                    if is_idle {
                        window.forget_round_trips();
                    }
                }
                () = early_batch.notified(), if may_send => {}
                () = sleep_until(last_sent + MAX_HOLD), if may_send => {}
                () = &mut idle_check, if is_idle && !is_leader => {
                    if last_sent.elapsed() >= MAX_IDLE {
                        break Ok(Closed::Idle);
                    }
                    idle_check.as_mut().reset(last_sent + MAX_IDLE);
                }
            }
        };
        // The callers of the batches in flight still get their answers.
        join_all(in_flight).await;
        result
    }
}

/// Waits for any of the futures, and removes it. A `FuturesUnordered` would wake its task again
/// after each pass.
async fn first_done<F: Future + Unpin>(futures: &mut Vec<F>) -> F::Output {
    poll_fn(|context| {
        for index in 0..futures.len() {
            if let Poll::Ready(output) = futures[index].poll_unpin(context) {
                futures.remove(index);
                return Poll::Ready(output);
            }
        }
        Poll::Pending
    })
    .await
}
