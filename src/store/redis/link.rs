//! Talks to one Redis node, and tells its breaker how that goes.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::ConnectionAddr;
use redis::aio::MultiplexedConnection;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::batch::{self, Job};
use super::breaker::Breaker;
use super::connect::RedisSettings;
use super::failure::Failure;
use super::url::Topology;

/// The breaker opens when Redis has been silent for this many timeouts in a row.
const STRIKES: u32 = 3;

/// Where the node is, or why that is not known. Sentinel changes it.
pub type Whereabouts = watch::Receiver<Result<ConnectionAddr, Failure>>;

pub struct Link {
    pub whereabouts: Whereabouts,
    pub settings: Arc<RedisSettings>,
    pub breaker: Arc<Breaker>,
    pub probe_key: Arc<Mutex<String>>,
    pub trouble: Arc<Notify>,
}

impl Link {
    fn is_sharded(&self) -> bool {
        matches!(self.settings.location.topology, Topology::Cluster(_))
    }

    /// A connection on which a write has worked: a replica, or a full Redis, still answers a ping.
    pub async fn connect(&mut self) -> Result<MultiplexedConnection, Failure> {
        let address = self.whereabouts.borrow_and_update().clone()?;
        debug!(node = %self.breaker.node, "connecting to {address}");
        let probe = redis::cmd("SET").arg(&*self.probe_key.lock()).arg(1).arg("PX").arg(1).clone();
        self.watched(Duration::ZERO, async {
            let mut connection = self.settings.connect(address).await?;
            match probe.exec_async(&mut connection).await {
                Err(error) if error.redirect_node().is_none() => {
                    Err(self.settings.at_first_contact(error))
                }
                Err(_) if !self.is_sharded() => {
                    Err(Failure::broken("this is a cluster node; use redis+cluster://"))
                }
                _ => Ok(connection),
            }
        })
        .await
    }

    /// Ends when the node is no longer where it was at the last [`connect`](Self::connect).
    pub async fn moved(&self) {
        if self.whereabouts.clone().changed().await.is_err() {
            std::future::pending().await
        }
    }

    pub async fn round_trip(
        &self,
        mut connection: MultiplexedConnection,
        jobs: Vec<Job>,
    ) -> Result<(), Failure> {
        let (requests, start) = (jobs.len(), Instant::now());
        let longest = jobs.iter().map(|job| job.timeout).max().unwrap_or_default();
        self.watched(longest, batch::send(&mut connection, jobs, self.is_sharded())).await?;
        (self.settings.on_round_trip)(requests, start.elapsed());
        Ok(())
    }

    pub async fn ping(&self, mut connection: MultiplexedConnection) -> Result<(), Failure> {
        self.watched(Duration::ZERO, async {
            Ok(redis::cmd("PING").exec_async(&mut connection).await?)
        })
        .await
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

        let answer = tokio::select! {
            result = exchange => result?,
            () = sleep(longest.max(self.settings.patience()).saturating_sub(overdue)) => return Err(Failure::Silent),
            () = self.moved() => return Err(Failure::Silent),
        };
        self.breaker.reset();
        Ok(answer)
    }
}
