//! A lane is one connection to a node, a bounded queue, and a task that empties it in batches.
//!
//! There is no timer. Whatever is waiting when a round trip ends goes in the next, so a lone
//! request leaves at once and batches grow with the load.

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
use tokio::time::{Instant, interval, sleep};
use tracing::warn;

use super::link::Link;
use crate::store::redis::client::Failure;
use crate::store::redis::commands::{Job, JobError, Op, Strategy, reject_all};
use crate::store::redis::health::Breaker;
use crate::store::{Outcomes, StoreError};
use crate::timing::{Backoff, when_woken};

const MAX_QUEUED: usize = 16_384;
/// This keeps one script from holding Redis for more than a few milliseconds.
const MAX_BATCH_CHARGES: usize = 1024;
/// A batch this large is worth a round trip of its own, so it leaves while others are in flight.
/// That keeps a busy or distant Redis from standing idle.
const EARLY_BATCH: usize = 48;
const MAX_IN_FLIGHT: usize = 3;
const HEARTBEAT: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const SLOWEST_RETRY: Duration = Duration::from_millis(400);

/// The callers' end of a lane.
pub struct Lane {
    queue: mpsc::Sender<Job>,
    /// This signals that an early batch is waiting, so that the task need not wake for every job.
    early_batch: Arc<Notify>,
    pub breaker: Arc<Breaker>,
}

impl Lane {
    pub fn start(link: Link, runtime: &Handle) -> Self {
        let (queue, jobs) = mpsc::channel(MAX_QUEUED);
        let lane = Self { queue, early_batch: Arc::default(), breaker: link.breaker.clone() };
        runtime.spawn(Driver { jobs, early_batch: lane.early_batch.clone(), link }.run());
        lane
    }

    /// Queues the request at once. Dropping the future withdraws it, unless it is already on its way.
    pub fn submit(&self, ops: SmallVec<[Op; 1]>, asking: bool, timeout: Duration) -> Answer {
        let (reply, answer) = oneshot::channel();
        let job = Job { strategy: Strategy::for_request(&ops), ops, asking, timeout, reply };
        if let Err(failure) = self.breaker.admit(timeout) {
            reject_all([job], &failure.into());
            return Answer(answer);
        }
        match self.queue.try_send(job) {
            Ok(()) if MAX_QUEUED - self.queue.capacity() == EARLY_BATCH => {
                self.early_batch.notify_one()
            }
            Ok(()) => {}
            Err(TrySendError::Full(job)) => reject_all([job], &StoreError::Overloaded.into()),
            Err(TrySendError::Closed(job)) => reject_all([job], &JobError::Misrouted),
        }
        Answer(answer)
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
    jobs: mpsc::Receiver<Job>,
    early_batch: Arc<Notify>,
    link: Link,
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
                    let Err(failure) = self.serve(&connection).await else { continue };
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
        self.jobs.close();
        while let Some(job) = self.jobs.recv().await {
            reject_all([job], &JobError::Misrouted);
        }
    }

    fn is_needed(&self) -> bool {
        let is_drained = self.jobs.is_closed() && self.jobs.is_empty();
        !is_drained && !self.link.is_superseded()
    }

    /// Opens the breaker and fails the queued jobs. After a mere timeout they stay queued, since the
    /// node may be back before their own timeouts end.
    fn give_up(&mut self, since: Instant, failure: Failure) {
        self.link.breaker.trip(since, failure.clone());
        self.link.tell_followers(Err(failure.clone()));
        self.link.shared.request_topology_refresh();
        if failure != Failure::Timeout || self.jobs.is_closed() {
            reject_all(std::iter::from_fn(|| self.jobs.try_recv().ok()), &failure.into());
        }
    }

    /// Sends batches on one connection. It returns without a failure when the node has moved, or the lane is dropped.
    async fn serve(&mut self, connection: &MultiplexedConnection) -> Result<(), Failure> {
        let Self { jobs, early_batch, link } = self;
        let mut should_close = pin!(when_woken(async {
            tokio::select! {
                () = link.address_changed() => Ok(()),
                result = link.monitor(connection.clone()) => result,
            }
        }));
        let mut heartbeat = interval(HEARTBEAT);
        let mut in_flight = Vec::new();
        let mut is_idle = false;
        loop {
            let count = in_flight.len();
            let first = tokio::select! {
                biased;
                result = &mut should_close => {
                    // The callers of the batches in flight still get their answers.
                    join_all(in_flight).await;
                    return result;
                }
                result = first_done(&mut in_flight) => {
                    result?;
                    None
                }
                job = jobs.recv(), if count == 0 => match job {
                    None => return Ok(()),
                    first => first,
                },
                () = early_batch.notified(), if (1..MAX_IN_FLIGHT).contains(&count) => None,
                // A ping finds a dead connection before a request does.
                _ = heartbeat.tick(), if count == 0 => {
                    if is_idle {
                        link.ping(connection.clone()).await?;
                    }
                    is_idle = true;
                    heartbeat.reset();
                    None
                }
            };
            if in_flight.is_empty() || jobs.len() >= EARLY_BATCH {
                let batch = next_batch(first, jobs);
                if !batch.is_empty() {
                    is_idle = false;
                    in_flight.push(Box::pin(link.round_trip(connection.clone(), batch)));
                }
            }
        }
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

/// Takes the next batch from the queue, and drops the jobs whose callers have gone.
fn next_batch(first: Option<Job>, queue: &mut mpsc::Receiver<Job>) -> Vec<Job> {
    let mut batch = Vec::with_capacity((queue.len() + 1).min(MAX_BATCH_CHARGES));
    let mut charges = 0;
    let queued = std::iter::from_fn(|| queue.try_recv().ok());
    for job in first.into_iter().chain(queued) {
        if job.reply.is_closed() {
            continue;
        }
        charges += job.ops.len();
        batch.push(job);
        if charges >= MAX_BATCH_CHARGES {
            break;
        }
    }
    batch
}
