//! Talks to one Redis node on behalf of a lane, and tells the lane's breaker how that goes.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, RedisError};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use crate::store::redis::client::Failure;
use crate::store::redis::commands::{Job, KeyLifetimes, send_batch};
use crate::store::redis::detect;
use crate::store::redis::health::{Breaker, KeyLossCheck, probe};
use crate::store::redis::shared_state::{Layout, SharedState};

/// The breaker opens when Redis has been silent for this many timeouts in a row.
const TIMEOUTS_BEFORE_TRIP: u32 = 3;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// After this many probes, a link also checks what is behind the address, and for lost keys.
const PROBES_PER_FULL_CHECK: usize = 4;

/// A node's current address, or why that is not known. Sentinel changes it at a failover.
pub type AddressWatch = watch::Receiver<Result<ConnectionAddr, Failure>>;

/// Where a node's address came from.
#[derive(Clone, Copy, PartialEq)]
pub enum AddressSource {
    /// A plain URL gave it, so anything may be behind it.
    Url,
    /// Sentinel or a cluster named it as a master, and will say when it is replaced.
    Discovery,
}

/// What all links to one node share.
pub struct NodeState {
    pub source: AddressSource,
    /// The number of a probe key that this node owns.
    pub probe_key_number: AtomicU32,
    pub lifetimes: KeyLifetimes,
}

pub struct Link {
    pub shared: Arc<SharedState>,
    pub breaker: Arc<Breaker>,
    pub leader: Option<Leader>,
    node: Arc<NodeState>,
    address: AddressWatch,
}

/// What only a node's first link has.
pub struct Leader {
    /// This gives the other links their address. They connect only while the leader can, and so
    /// never take its connection at a Redis that is near its `maxclients`.
    pub followers: watch::Sender<Result<ConnectionAddr, Failure>>,
    pub key_loss: Mutex<KeyLossCheck>,
}

impl Link {
    pub fn new(
        shared: &Arc<SharedState>,
        node: &Arc<NodeState>,
        name: String,
        address: AddressWatch,
    ) -> Self {
        let breaker = Arc::new(Breaker::new(name));
        Self { shared: shared.clone(), breaker, leader: None, node: node.clone(), address }
    }

    /// Whether the address has turned out to be one node of a cluster, whose pools take over.
    pub fn is_superseded(&self) -> bool {
        self.is_from_url() && self.shared.layout() == Layout::Cluster
    }

    fn is_from_url(&self) -> bool {
        self.node.source == AddressSource::Url
    }

    /// Returns a connection whose layout and clock are known, and on which a write has worked.
    pub async fn connect(&mut self) -> Result<MultiplexedConnection, Failure> {
        let address = self.address.borrow_and_update().clone()?;
        debug!(node = %self.breaker.node, "connecting to {address}");
        let shared = &self.shared;
        let connect = async {
            let mut connection = shared.settings.connect(address.clone()).await?;
            let first_checks = async {
                if self.is_from_url() {
                    detect::detect_layout(shared, &mut connection).await?;
                }
                self.probe(&mut connection).await
            };
            first_checks.await.map_err(|error| shared.settings.handshake_failure(error))?;
            Ok(connection)
        };
        let connection = self.with_breaker(Duration::ZERO, connect).await?;
        let is_first = shared.connection_count.fetch_add(1, Relaxed) == 0;
        if is_first && self.is_from_url() && shared.layout() == Layout::Standalone {
            shared.log_layout();
        }
        self.tell_followers(Ok(address));
        Ok(connection)
    }

    pub fn tell_followers(&self, address: Result<ConnectionAddr, Failure>) {
        if let Some(leader) = &self.leader {
            leader.followers.send_modify(|current| *current = address);
        }
    }

    /// Runs the periodic checks, and ends when the connection should be closed. That is no failure
    /// if new connections reach another server. There is no deadline here, since requests and pings
    /// notice silence.
    pub async fn monitor(&self, mut connection: MultiplexedConnection) -> Result<(), Failure> {
        self.check_key_loss(&mut connection).await?;
        let mut probes = 0;
        while !self.is_superseded() {
            sleep(PROBE_INTERVAL).await;
            self.probe(&mut connection).await?;
            probes += 1;
            if probes % PROBES_PER_FULL_CHECK != 0 {
                continue;
            }
            self.check_key_loss(&mut connection).await?;
            if !self.is_from_url() {
                continue;
            }
            // A proxy may have been given more shards.
            if self.shared.layout() == Layout::Standalone {
                detect::detect_layout(&self.shared, &mut connection).await?;
            }
            let is_replaced = timeout(PROBE_INTERVAL * 2, self.is_replaced(&mut connection));
            if is_replaced.await.unwrap_or(false) {
                warn!(
                    node = %self.breaker.node,
                    "the store's address now leads to another Redis, so counting moves there; if this repeats, \
                     several servers share the address, and each admits the limit"
                );
                break;
            }
        }
        Ok(())
    }

    async fn probe(&self, connection: &mut MultiplexedConnection) -> Result<(), RedisError> {
        let key_number = self.node.probe_key_number.load(Relaxed);
        probe(&self.shared, connection, self.current_address(), key_number).await
    }

    async fn check_key_loss(
        &self,
        connection: &mut MultiplexedConnection,
    ) -> Result<(), RedisError> {
        let Some(leader) = &self.leader else { return Ok(()) };
        leader.key_loss.lock().await.run(&self.shared, &self.breaker.node, connection).await
    }

    /// Whether a new connection reaches another server than the current one does. An old master
    /// that was never demoted gives no other sign that its name has moved on.
    async fn is_replaced(&self, current: &mut MultiplexedConnection) -> bool {
        let Some(address) = self.current_address() else { return false };
        let Ok(mut fresh) = self.shared.settings.connect(address).await else { return false };
        detect::reach_different_servers(&self.shared, &mut fresh, current).await.unwrap_or(false)
    }

    fn current_address(&self) -> Option<ConnectionAddr> {
        self.address.borrow().clone().ok()
    }

    /// Ends when the node is no longer where it was at the last [`connect`](Self::connect).
    pub async fn address_changed(&self) {
        if self.address.clone().changed().await.is_err() {
            std::future::pending().await
        }
    }

    pub async fn round_trip(
        &self,
        mut connection: MultiplexedConnection,
        jobs: Vec<Job>,
    ) -> Result<(), Failure> {
        let start = Instant::now();
        let job_count = jobs.len();
        let longest_timeout = jobs.iter().map(|job| job.timeout).max().unwrap_or_default();
        let lifetimes = &self.node.lifetimes;
        self.with_breaker(
            longest_timeout,
            send_batch(&mut connection, jobs, &self.shared, lifetimes),
        )
        .await?;
        (self.shared.settings.on_round_trip)(job_count, start.elapsed());
        Ok(())
    }

    pub async fn ping(&self, mut connection: MultiplexedConnection) -> Result<(), Failure> {
        let ping = async { Ok(redis::cmd("PING").exec_async(&mut connection).await?) };
        self.with_breaker(Duration::ZERO, ping).await
    }

    /// Waits for Redis, and keeps the breaker open for as long as the answer is overdue. This is
    /// not left to the callers, because Envoy cancels them before their timeouts end.
    ///
    /// It gives up after the connection timeout or `longest_timeout`, whichever is longer.
    async fn with_breaker<T>(
        &self,
        longest_timeout: Duration,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let start = Instant::now();
        let overdue_after = self.shared.settings.timeout * TIMEOUTS_BEFORE_TRIP;
        let mut exchange = pin!(exchange);
        if let Ok(result) = timeout(overdue_after, &mut exchange).await {
            return result;
        }
        self.breaker.trip(start, self.breaker.failure().unwrap_or(Failure::Timeout));
        self.shared.request_topology_refresh();

        let give_up_after = longest_timeout.max(self.shared.settings.connection_timeout());
        let answer = tokio::select! {
            result = exchange => result?,
            () = sleep(give_up_after.saturating_sub(overdue_after)) => return Err(Failure::Timeout),
            () = self.address_changed() => return Err(Failure::Timeout),
        };
        self.breaker.reset();
        Ok(answer)
    }
}
