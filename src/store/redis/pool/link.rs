//! Talks to one Redis node on behalf of a lane, and tells the lane's breaker how that goes.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, RedisError};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep};
use tracing::debug;

use crate::store::redis::client::Failure;
use crate::store::redis::commands::{Job, load_scripts, send_batch};
use crate::store::redis::detect;
use crate::store::redis::health::{Breaker, KeyLossCheck, probe, read_clock};
use crate::store::redis::shared_state::{Layout, SharedState};

/// The breaker opens when Redis has been silent for this many timeouts in a row.
const TIMEOUTS_BEFORE_TRIP: u32 = 3;
/// A timer that is this late shows that the core was too busy to read a reply, if there was one.
const OWN_STALL: Duration = Duration::from_millis(50);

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
    /// How many times less often the node is checked while it is idle.
    pub idle_slowdown: AtomicU32,
    /// How many batches all lanes have sent to the node.
    pub batches: AtomicU64,
    distance_micros: AtomicU64,
}

impl NodeState {
    pub fn new(source: AddressSource) -> Self {
        Self {
            source,
            probe_key_number: AtomicU32::new(0),
            idle_slowdown: AtomicU32::new(1),
            batches: AtomicU64::new(0),
            distance_micros: AtomicU64::new(0),
        }
    }

    /// How long a round trip to the node takes when there is no queue.
    pub fn distance(&self) -> Duration {
        Duration::from_micros(self.distance_micros.load(Relaxed))
    }

    pub fn set_distance(&self, distance: Duration) {
        self.distance_micros.store(distance.as_micros() as u64, Relaxed);
    }
}

pub struct Link {
    pub shared: Arc<SharedState>,
    pub breaker: Arc<Breaker>,
    pub leader: Option<Leader>,
    pub node: Arc<NodeState>,
    address: AddressWatch,
    /// The number of the probe key that last took a write. Behind a proxy, its shard is healthy.
    working_key_number: AtomicU32,
    /// How many exchanges Redis has answered.
    replies: AtomicU64,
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
        Self {
            shared: shared.clone(),
            breaker,
            leader: None,
            node: node.clone(),
            address,
            working_key_number: AtomicU32::new(0),
            replies: AtomicU64::new(0),
        }
    }

    /// Whether the address has turned out to be one node of a cluster, whose pools take over.
    pub fn is_superseded(&self) -> bool {
        self.is_from_url() && self.shared.layout() == Layout::Cluster
    }

    pub fn is_from_url(&self) -> bool {
        self.node.source == AddressSource::Url
    }

    /// Returns a connection whose layout and clock are known, and on which a write has worked.
    pub async fn connect(&mut self) -> Result<MultiplexedConnection, Failure> {
        let address = self.address.borrow_and_update().clone()?;
        debug!(node = %self.breaker.node, "connecting to {address}");
        let shared = &self.shared;
        let connect = async {
            let mut connection = shared.settings.connect(address.clone()).await?;
            self.note_reply();
            let checked = self.first_checks(&mut connection).await;
            checked.map_err(|error| shared.settings.handshake_failure(error))?;
            Ok(connection)
        };
        let connection = self.with_breaker(Duration::ZERO, connect).await?;
        let is_first = self.leader.is_some() && shared.connection_count.fetch_add(1, Relaxed) == 0;
        if is_first && self.is_from_url() && shared.layout() == Layout::Standalone {
            shared.log_layout();
        }
        self.tell_followers(Ok(address));
        Ok(connection)
    }

    /// These take several round trips, which together may be longer than the silence that opens the
    /// breaker. So each is noted as a reply.
    async fn first_checks(&self, connection: &mut MultiplexedConnection) -> Result<(), RedisError> {
        if self.leader.is_none() {
            self.probe(connection).await?;
            return Ok(());
        }
        if self.is_from_url() {
            detect::detect_layout(&self.shared, connection).await?;
            self.note_reply();
        }
        self.node.set_distance(self.probe(connection).await?);
        self.note_reply();
        self.read_clock(connection).await?;
        self.note_reply();
        load_scripts(connection, &self.shared).await
    }

    pub fn tell_followers(&self, address: Result<ConnectionAddr, Failure>) {
        if let Some(leader) = &self.leader {
            leader.followers.send_modify(|current| *current = address);
        }
    }

    /// Checks that the node takes writes, and returns how long that took.
    pub async fn probe(
        &self,
        connection: &mut MultiplexedConnection,
    ) -> Result<Duration, RedisError> {
        let start = Instant::now();
        let first_number = self.node.probe_key_number.load(Relaxed);
        let number = probe(&self.shared, connection, first_number).await?;
        self.working_key_number.store(number, Relaxed);
        Ok(start.elapsed())
    }

    pub async fn read_clock(
        &self,
        connection: &mut MultiplexedConnection,
    ) -> Result<(), RedisError> {
        // A cluster's master may have been given other slots since its last probe.
        let key_number = match self.shared.layout() {
            Layout::Cluster => self.node.probe_key_number.load(Relaxed),
            _ => self.working_key_number.load(Relaxed),
        };
        read_clock(&self.shared, connection, self.current_address(), key_number).await
    }

    pub fn current_address(&self) -> Option<ConnectionAddr> {
        self.address.borrow().clone().ok()
    }

    /// Ends when the node is no longer where it was at the last [`connect`](Self::connect).
    pub async fn address_changed(&self) {
        if self.address.clone().changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// Sends the jobs and answers them, and returns how long that took.
    pub async fn round_trip(
        &self,
        mut connection: MultiplexedConnection,
        jobs: Vec<Job>,
        longest_timeout: Duration,
    ) -> Result<Duration, Failure> {
        let start = Instant::now();
        let job_count = jobs.len();
        self.node.batches.fetch_add(1, Relaxed);
        self.with_breaker(longest_timeout, send_batch(&mut connection, jobs, &self.shared)).await?;
        let round_trip = start.elapsed();
        (self.shared.settings.on_round_trip)(job_count, round_trip);
        Ok(round_trip)
    }

    /// Waits for Redis, and keeps the breaker open for as long as Redis is silent. This is not left
    /// to the callers, because Envoy cancels them before their timeouts end.
    ///
    /// It gives up after the connection timeout or `longest_timeout`, whichever is longer.
    pub async fn with_breaker<T>(
        &self,
        longest_timeout: Duration,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let mut exchange = pin!(exchange);
        let silent_since = tokio::select! {
            biased;
            result = &mut exchange => {
                self.note_reply();
                return result;
            }
            since = self.silence() => since,
        };
        self.breaker.trip(silent_since, self.breaker.failure().unwrap_or(Failure::Timeout));
        self.shared.request_topology_refresh();

        let overdue_after = self.shared.settings.timeout * TIMEOUTS_BEFORE_TRIP;
        let give_up_after = longest_timeout.max(self.shared.settings.connection_timeout());
        let answer = tokio::select! {
            biased;
            result = exchange => result?,
            () = sleep(give_up_after.saturating_sub(overdue_after)) => return Err(Failure::Timeout),
            () = self.address_changed() => return Err(Failure::Timeout),
        };
        self.note_reply();
        self.breaker.reset();
        Ok(answer)
    }

    fn note_reply(&self) {
        self.replies.fetch_add(1, Relaxed);
    }

    /// Ends when Redis has been silent for too long, and returns since when. A Redis that is still
    /// answering earlier batches is busy, and not silent.
    async fn silence(&self) -> Instant {
        let timeout = self.shared.settings.timeout;
        let mut since = Instant::now();
        let mut timeouts = 0;
        while timeouts < TIMEOUTS_BEFORE_TRIP {
            let (start, replies) = (Instant::now(), self.replies.load(Relaxed));
            sleep(timeout).await;
            if self.replies.load(Relaxed) != replies {
                (since, timeouts) = (Instant::now(), 0);
            } else if start.elapsed() < timeout + OWN_STALL {
                timeouts += 1;
            }
        }
        since
    }
}
