//! Finds the node that has a key.
//!
//! - The [`Router`] starts what the URL asks for, and is all that the rest of the store talks to.
//! - `sentinel` follows the master that Sentinel names.
//! - `cluster` keeps a cluster's slot map and follows its redirects. `slots` reads one node's map.
//!
//! A plain URL may lead to one server, a sharding proxy or a node of a cluster. Its first
//! connection finds out which, in [`super::detect`], and the router follows that.

mod cluster;
mod sentinel;
mod slots;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub use cluster::{Cluster, MAX_REDIRECTS, OWNERS_DISAGREE};
use redis::ConnectionAddr;
use smallvec::smallvec;
use tokio::sync::watch;

use super::client::Failure;
use super::client::url::Topology;
use super::commands::{Deadline, JobError, Op};
use super::health::Breaker;
use super::pool::{AddressSource, AddressWatch, Answer, Pool};
use super::shared_state::{Layout, SharedState};
use crate::policy::Timestamp;
use crate::store::{Charge, Outcome, StoreError};

/// A start waits this long at most for the first connection, to spare the first calls the wait.
const START_WAIT: Duration = Duration::from_secs(1);

/// Sends each op to the node that has its key.
pub struct Router {
    shared: Arc<SharedState>,
    /// This is `None` for a cluster's URL.
    endpoint: Option<Endpoint>,
    /// This is started once the store is known to be a cluster.
    cluster: OnceLock<Arc<Cluster>>,
}

/// An address that takes every key: the one in the URL, or the master that Sentinel names.
pub struct Endpoint {
    address: AddressWatch,
    pool: Pool,
}

/// Where keys go at present.
pub enum Route<'a> {
    Endpoint(&'a Endpoint),
    Cluster(&'a Cluster),
}

impl Endpoint {
    pub fn address(&self) -> Result<ConnectionAddr, Failure> {
        self.address.borrow().clone()
    }
}

impl Router {
    /// Returns once each node has been tried, whether or not it answered.
    pub async fn start(shared: Arc<SharedState>) -> Self {
        let topology = &shared.settings.location.topology;
        let endpoint_at = |address: AddressWatch, source| {
            let pool = Pool::start(&shared, topology.to_string(), address.clone(), source);
            Endpoint { address, pool }
        };
        let fixed = |address| endpoint_at(watch::channel(Ok(address)).1, AddressSource::Url);
        let endpoint = match topology.clone() {
            Topology::Address(address) => Some(fixed(shared.settings.tcp_address(&address))),
            Topology::Unix(path) => Some(fixed(ConnectionAddr::Unix(path))),
            Topology::Sentinel { sentinels, master } => {
                let address = sentinel::follow(shared.clone(), sentinels, master).await;
                Some(endpoint_at(address, AddressSource::Discovery))
            }
            Topology::Cluster(_) => None,
        };
        if let Some(Endpoint { pool, .. }) = &endpoint {
            let _ = tokio::time::timeout(START_WAIT, pool.breaker().first_attempt()).await;
        }
        let router = Self { shared, endpoint, cluster: OnceLock::new() };
        if let Route::Cluster(cluster) = router.route() {
            cluster.first_attempt().await;
        }
        router
    }

    pub fn route(&self) -> Route<'_> {
        match &self.endpoint {
            Some(endpoint) if self.shared.layout() != Layout::Cluster => Route::Endpoint(endpoint),
            _ => Route::Cluster(self.cluster.get_or_init(|| Cluster::start(self.shared.clone()))),
        }
    }

    /// Returns each node's breaker.
    pub fn breakers(&self) -> Vec<Arc<Breaker>> {
        match self.route() {
            Route::Endpoint(endpoint) => vec![endpoint.pool.breaker().clone()],
            Route::Cluster(cluster) => cluster.breakers(),
        }
    }

    pub fn masters(&self) -> Result<Vec<ConnectionAddr>, Failure> {
        match self.route() {
            Route::Endpoint(endpoint) => Ok(vec![endpoint.address()?]),
            Route::Cluster(cluster) => cluster.masters(),
        }
    }

    /// How long a round trip to the farthest node takes when there is no queue.
    pub fn distance(&self) -> Duration {
        match self.route() {
            Route::Endpoint(endpoint) => endpoint.pool.distance(),
            Route::Cluster(cluster) => cluster.distance(),
        }
    }

    /// Queues a request on the lane that can settle all of it, if there is one.
    pub fn submit(&self, charges: &[Charge], now: Timestamp, deadline: Deadline) -> Option<Answer> {
        let op = |charge: &Charge| Op::new(&self.shared.prefix, charge, charge.operation(), now);
        match (self.route(), charges) {
            (Route::Endpoint(endpoint), _)
                if charges.len() == 1 || self.shared.layout() == Layout::Standalone =>
            {
                Some(endpoint.pool.lane().submit(charges.iter().map(op).collect(), false, deadline))
            }
            (Route::Cluster(cluster), [only]) => cluster.submit(op(only), deadline),
            _ => None,
        }
    }

    /// Runs one op on the node that has its key. `make_op` is called for each attempt.
    pub async fn run(
        &self,
        make_op: impl Fn() -> Op,
        deadline: Deadline,
    ) -> Result<Outcome, StoreError> {
        if let Route::Endpoint(endpoint) = self.route() {
            match endpoint.pool.lane().submit(smallvec![make_op()], false, deadline).await {
                Ok(outcomes) => return Ok(outcomes[0]),
                Err(JobError::Failed(error)) => return Err(error),
                // The endpoint may just have turned out to be a node of a cluster.
                Err(JobError::Misrouted | JobError::Redirect { .. }) => {}
            }
        }
        match self.route() {
            Route::Cluster(cluster) => cluster.run(make_op, deadline).await,
            Route::Endpoint(_) => {
                Err(Failure::other("the store refuses a script with one key").into())
            }
        }
    }
}
