//! One way to a Redis node: a bounded queue, and a task that empties it in batches.
//!
//! There is no timer. Whatever is waiting when a round trip ends goes in the next, so a lone
//! request leaves at once and batches grow with the load.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use smallvec::SmallVec;
use tokio::runtime::Handle;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{interval, sleep};
use tracing::warn;

use super::batch::{self, Job, Refusal};
use super::breaker::Breaker;
use super::failure::Failure;
use super::link::Link;
use super::op::{Op, Way};
use crate::store::{Outcomes, StoreError};
use crate::timing::{Backoff, when_woken};

const MAX_QUEUED: usize = 16_384;
/// Keeps one script from holding Redis for more than a few milliseconds.
const MAX_BATCH_CHARGES: usize = 1024;
/// A batch this large is worth a round trip of its own, so it leaves while others are under way.
/// That keeps a busy or distant Redis from standing idle.
const EARLY_BATCH: usize = 48;
const MAX_UNDER_WAY: usize = 3;
/// Tokio makes a system call for a timer that is due before all others, as each call's timeout would
/// be. A lane that is in use keeps one going that is shorter than any usual timeout.
const PACER: Duration = Duration::from_millis(12);
const HEARTBEAT: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const SLOWEST_RETRY: Duration = Duration::from_millis(400);

pub struct Lane {
    queue: mpsc::Sender<Job>,
    /// Says that an early batch is waiting, so that the task need not wake for every job.
    crowded: Arc<Notify>,
    pub breaker: Arc<Breaker>,
}

impl Lane {
    pub fn start(link: Link, runtime: &Handle) -> Self {
        let (queue, jobs) = mpsc::channel(MAX_QUEUED);
        let lane = Self { queue, crowded: Arc::default(), breaker: link.breaker.clone() };
        runtime.spawn(Driver { jobs, crowded: lane.crowded.clone(), link }.run());
        lane
    }

    /// Queues the request at once. Dropping the future withdraws it, unless it is already on its way.
    pub fn submit(&self, ops: SmallVec<[Op; 1]>, asking: bool, timeout: Duration) -> Answer {
        let (reply, answer) = oneshot::channel();
        let job = Job { way: Way::of(&ops), ops, asking, timeout, reply };
        let refused = match self.breaker.admit(timeout) {
            Err(failure) => Some((job, failure.into())),
            Ok(()) => self.queue.try_send(job).err().map(|error| match error {
                TrySendError::Full(job) => (job, StoreError::Overloaded.into()),
                TrySendError::Closed(job) => (job, Refusal::Misrouted),
            }),
        };
        if let Some((job, refusal)) = refused {
            batch::turn_away([job], &refusal);
        } else if MAX_QUEUED - self.queue.capacity() == EARLY_BATCH {
            self.crowded.notify_one();
        }
        Answer(answer)
    }
}

pub struct Answer(oneshot::Receiver<Result<Outcomes, Refusal>>);

impl Future for Answer {
    type Output = Result<Outcomes, Refusal>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0
            .poll_unpin(context)
            .map(|answer| answer.unwrap_or_else(|_| Err(Failure::Silent.into())))
    }
}

struct Driver {
    jobs: mpsc::Receiver<Job>,
    crowded: Arc<Notify>,
    link: Link,
}

impl Driver {
    async fn run(mut self) {
        let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY);
        while !(self.jobs.is_closed() && self.jobs.is_empty() || self.link.is_superseded()) {
            let since = Instant::now();
            match self.link.connect().await {
                Ok(connection) => {
                    self.link.breaker.connected();
                    // One failure only costs a new connection; it takes another to open the breaker.
                    let Err(failure) = self.serve(&connection).await else { continue };
                    self.link.site.trouble.notify_one();
                    if since.elapsed() > SLOWEST_RETRY {
                        warn!(node = %self.link.breaker.node, "reconnecting to the store: {failure}");
                        backoff.reset();
                        continue;
                    }
                    self.give_up(since, failure);
                }
                Err(failure) => self.give_up(since, failure),
            }
            tokio::select! {
                () = sleep(backoff.next_delay()) => {}
                () = self.link.moved() => {}
            }
        }
        self.jobs.close();
        while let Some(job) = self.jobs.recv().await {
            batch::turn_away([job], &Refusal::Misrouted);
        }
    }

    fn give_up(&mut self, since: Instant, failure: Failure) {
        self.link.breaker.trip(since, failure.clone());
        self.link.tell_followers(Err(failure.clone()));
        self.link.site.trouble.notify_one();
        if failure != Failure::Silent || self.jobs.is_closed() {
            batch::fail(std::iter::from_fn(|| self.jobs.try_recv().ok()), failure);
        }
    }

    /// Returns without a failure when the node has moved, or the lane is dropped.
    async fn serve(&mut self, connection: &MultiplexedConnection) -> Result<(), Failure> {
        let Self { jobs, crowded, link } = self;
        let mut unfit = pin!(when_woken(async {
            tokio::select! {
                () = link.moved() => Ok(()),
                result = link.check_up(connection.clone()) => result,
            }
        }));
        let (mut heartbeat, mut pacer) = (interval(HEARTBEAT), pin!(sleep(Duration::ZERO)));
        let (mut under_way, mut is_idle) = (Vec::new(), false);
        loop {
            let count = under_way.len();
            let first = tokio::select! {
                biased;
                result = &mut unfit => {
                    // Their callers are owed the answers, whatever those are.
                    join_all(under_way).await;
                    return result;
                }
                result = first_done(&mut under_way) => {
                    result?;
                    None
                }
                job = jobs.recv(), if count == 0 => match job {
                    None => return Ok(()),
                    first => first,
                },
                () = crowded.notified(), if (1..MAX_UNDER_WAY).contains(&count) => None,
                // Finds a dead connection before a request does.
                _ = heartbeat.tick(), if count == 0 => {
                    if std::mem::replace(&mut is_idle, true) {
                        link.ping(connection.clone()).await?;
                    }
                    heartbeat.reset();
                    None
                }
            };
            if under_way.is_empty() || jobs.len() >= EARLY_BATCH {
                let batch = gather(first, jobs);
                if !batch.is_empty() {
                    is_idle = false;
                    under_way.push(Box::pin(link.round_trip(connection.clone(), batch)));
                    let now = tokio::time::Instant::now();
                    if pacer.deadline() <= now {
                        pacer.as_mut().reset(now + PACER);
                    }
                }
            }
        }
    }
}

/// Not a `FuturesUnordered`, which wakes its task again after each pass.
async fn first_done<F: Future + Unpin>(futures: &mut Vec<F>) -> F::Output {
    poll_fn(|context| {
        for place in 0..futures.len() {
            if let Poll::Ready(output) = futures[place].poll_unpin(context) {
                futures.remove(place);
                return Poll::Ready(output);
            }
        }
        Poll::Pending
    })
    .await
}

/// What is waiting, less the work whose caller has gone.
fn gather(first: Option<Job>, queue: &mut mpsc::Receiver<Job>) -> Vec<Job> {
    let (mut batch, mut charges) =
        (Vec::with_capacity((queue.len() + 1).min(MAX_BATCH_CHARGES)), 0);
    for job in first
        .into_iter()
        .chain(std::iter::from_fn(|| queue.try_recv().ok()))
        .filter(|job| !job.reply.is_closed())
    {
        charges += job.ops.len();
        batch.push(job);
        if charges >= MAX_BATCH_CHARGES {
            break;
        }
    }
    batch
}
