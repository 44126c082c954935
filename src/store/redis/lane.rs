//! The way to one Redis node: a bounded queue, and a task that empties it in batches.
//!
//! There is no timer. Whatever is waiting when a round trip ends goes in the next, so a lone
//! request leaves at once and batches grow with the load.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::ConnectionAddr;
use redis::aio::MultiplexedConnection;
use smallvec::SmallVec;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{interval, sleep, timeout};
use tracing::{debug, warn};

use super::batch::{self, Job, Refusal};
use super::breaker::Breaker;
use super::connect::RedisSettings;
use super::failure::Failure;
use super::script::Op;
use super::url::Topology;
use crate::store::{Outcomes, StoreError};

const MAX_QUEUED: usize = 16_384;
/// Keeps one script from holding Redis for more than a few milliseconds.
const MAX_BATCH_CHARGES: usize = 1024;
/// The breaker opens when Redis has been silent for this many timeouts in a row.
const STRIKES: u32 = 3;
const HEARTBEAT: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_millis(25);
const SLOWEST_RETRY: Duration = Duration::from_millis(400);

/// Where the node is, or why that is not known. Sentinel changes it.
pub type Whereabouts = watch::Receiver<Result<ConnectionAddr, Failure>>;

pub struct Lane {
    queue: mpsc::Sender<Job>,
    pub breaker: Arc<Breaker>,
    /// A key that this node owns, for checking that it takes writes.
    pub probe_key: Arc<Mutex<String>>,
}

impl Lane {
    /// `trouble` is notified whenever the node fails, since it may have been replaced.
    pub fn start(
        settings: &Arc<RedisSettings>,
        name: String,
        whereabouts: Whereabouts,
        trouble: &Arc<Notify>,
    ) -> Self {
        let (queue, jobs) = mpsc::channel(MAX_QUEUED);
        let lane = Self {
            queue,
            breaker: Arc::new(Breaker::new(name)),
            probe_key: Arc::new(Mutex::new(probe_key(settings, 0))),
        };
        let driver = Driver {
            jobs,
            whereabouts,
            settings: settings.clone(),
            breaker: lane.breaker.clone(),
            probe_key: lane.probe_key.clone(),
            trouble: trouble.clone(),
        };
        tokio::spawn(driver.run());
        lane
    }

    /// Dropping the future withdraws the request, unless it is already on its way.
    pub async fn submit(
        &self,
        ops: SmallVec<[Op; 1]>,
        asking: bool,
        timeout: Duration,
    ) -> Result<Outcomes, Refusal> {
        self.breaker.admit(timeout)?;
        let (reply, answer) = oneshot::channel();
        match self.queue.try_send(Job { ops, asking, timeout, reply }) {
            Err(TrySendError::Full(_)) => Err(StoreError::Overloaded.into()),
            _ => answer.await.unwrap_or_else(|_| Err(Failure::Silent.into())),
        }
    }
}

pub fn probe_key(settings: &RedisSettings, number: u32) -> String {
    format!("{}probe:{number}", super::versioned(&settings.key_prefix))
}

struct Driver {
    jobs: mpsc::Receiver<Job>,
    whereabouts: Whereabouts,
    settings: Arc<RedisSettings>,
    breaker: Arc<Breaker>,
    probe_key: Arc<Mutex<String>>,
    trouble: Arc<Notify>,
}

impl Driver {
    async fn run(mut self) {
        let mut retry = FIRST_RETRY;
        while !self.jobs.is_closed() || !self.jobs.is_empty() {
            let since = Instant::now();
            match self.connect().await {
                Ok(connection) => {
                    self.breaker.connected();
                    // One failure only costs a new connection; it takes a second to open the breaker.
                    let Err(failure) = self.serve(connection).await else { continue };
                    self.trouble.notify_one();
                    if since.elapsed() > SLOWEST_RETRY {
                        warn!(node = %self.breaker.node, "reconnecting to the store: {failure}");
                        retry = FIRST_RETRY;
                        continue;
                    }
                    self.give_up(since, failure);
                }
                Err(failure) => self.give_up(since, failure),
            }
            tokio::select! {
                () = sleep(retry.mul_f64(0.75 + fastrand::f64() / 2.0)) => {}
                Ok(()) = self.whereabouts.changed() => {}
            }
            retry = (retry * 2).min(SLOWEST_RETRY);
        }
    }

    fn give_up(&mut self, since: Instant, failure: Failure) {
        self.breaker.trip(since, failure.clone());
        self.trouble.notify_one();
        if failure != Failure::Silent || self.jobs.is_closed() {
            batch::fail(std::iter::from_fn(|| self.jobs.try_recv().ok()), failure);
        }
    }

    fn is_sharded(&self) -> bool {
        matches!(self.settings.location.topology, Topology::Cluster(_))
    }

    /// A connection on which a write has worked: a replica, or a full Redis, still answers a ping.
    async fn connect(&mut self) -> Result<MultiplexedConnection, Failure> {
        let address = self.whereabouts.borrow_and_update().clone()?;
        debug!(node = %self.breaker.node, "connecting to {address}");
        let probe = redis::cmd("SET").arg(&*self.probe_key.lock()).arg(1).arg("PX").arg(1).clone();
        self.watched(Duration::ZERO, async {
            let mut connection = self.settings.connect(address).await?;
            match probe.exec_async(&mut connection).await {
                Err(error) if error.redirect_node().is_none() => Err(error.into()),
                Err(_) if !self.is_sharded() => {
                    Err(Failure::broken("this is a cluster node; use redis+cluster://"))
                }
                _ => Ok(connection),
            }
        })
        .await
    }

    /// Returns without a failure when the node has moved or the lane is dropped.
    async fn serve(&mut self, mut connection: MultiplexedConnection) -> Result<(), Failure> {
        let mut whereabouts = self.whereabouts.clone();
        let mut moved =
            pin!(
                async move { whereabouts.changed().await.is_ok() || std::future::pending().await }
            );
        let mut heartbeat = interval(HEARTBEAT);
        let mut idle = false;
        loop {
            tokio::select! {
                biased;
                _ = &mut moved => return Ok(()),
                job = self.jobs.recv() => {
                    let Some(first) = job else { return Ok(()) };
                    idle = false;
                    let jobs = self.gather(first);
                    let Some(longest) = jobs.iter().map(|job| job.timeout).max() else { continue };
                    let (requests, start) = (jobs.len(), Instant::now());
                    self.watched(longest, batch::send(&mut connection, jobs, self.is_sharded())).await?;
                    (self.settings.on_round_trip)(requests, start.elapsed());
                }
                // Finds a dead connection before a request does.
                _ = heartbeat.tick() => if std::mem::replace(&mut idle, true) {
                    self.watched(Duration::ZERO, async { Ok(redis::cmd("PING").exec_async(&mut connection).await?) }).await?;
                    heartbeat.reset();
                },
            }
        }
    }

    /// What is waiting, less the work whose caller has gone.
    fn gather(&mut self, first: Job) -> Vec<Job> {
        let mut jobs = Vec::with_capacity((self.jobs.len() + 1).min(MAX_BATCH_CHARGES));
        let waiting =
            std::iter::once(first).chain(std::iter::from_fn(|| self.jobs.try_recv().ok()));
        let mut charges = 0;
        for job in waiting.filter(|job| !job.reply.is_closed()) {
            charges += job.ops.len();
            jobs.push(job);
            if charges >= MAX_BATCH_CHARGES {
                break;
            }
        }
        jobs
    }

    /// Waits for Redis, and keeps the breaker open for as long as the answer is overdue. This is
    /// not left to the callers, because Envoy cancels them before their timeouts end.
    async fn watched<T>(
        &self,
        longest: Duration,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let (since, overdue) = (Instant::now(), self.settings.timeout * STRIKES);
        let mut exchange = pin!(exchange);
        if let Ok(result) = timeout(overdue, &mut exchange).await {
            return result;
        }
        self.breaker.trip(since, self.breaker.failure().unwrap_or(Failure::Silent));
        self.trouble.notify_one();

        let mut whereabouts = self.whereabouts.clone();
        let answer = tokio::select! {
            result = exchange => result?,
            () = sleep(longest.max(self.settings.patience()).saturating_sub(overdue)) => return Err(Failure::Silent),
            Ok(()) = whereabouts.changed() => return Err(Failure::Silent),
        };
        self.breaker.reset();
        Ok(answer)
    }
}
