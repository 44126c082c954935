//! Counters in Redis or Valkey: one node, a master found through Sentinel, or a cluster.

mod batch;
mod breaker;
mod cluster;
mod connect;
mod control;
mod failure;
mod lane;
mod link;
mod script;
mod sentinel;
mod spanning;
mod url;

use std::sync::Arc;
use std::time::Duration;

use batch::Refusal;
use cluster::Cluster;
pub use connect::{RedisSettings, Secret, TlsFiles};
use control::Control;
use failure::Failure;
use futures_util::future::join_all;
use lane::Lane;
use redis::ConnectionAddr;
use script::Op;
use tokio::sync::{Notify, watch};
use tracing::warn;
pub use url::Location;
use url::Topology;

use super::{Charge, Node, Outcomes, Selector, StoreError, key};
use crate::policy::Timestamp;

/// A start waits this long at most for the first connection, to spare the first calls the wait.
const START_WAIT: Duration = Duration::from_secs(1);

pub struct RedisStore {
    /// The key prefix and the format's version.
    prefix: String,
    route: Route,
    pub(super) control: Control,
}

enum Route {
    One(Lane),
    Cluster(Arc<Cluster>),
}

impl RedisStore {
    /// Fails only on faulty settings. A Redis that is down is joined when it comes.
    pub async fn open(settings: RedisSettings) -> Result<Self, Failure> {
        settings.validate()?;
        let settings = Arc::new(settings);
        let (topology, trouble) = (&settings.location.topology, Arc::<Notify>::default());
        let prefix = versioned(&settings.key_prefix);
        let whereabouts = match topology.clone() {
            Topology::Single(address) => watch::channel(Ok(settings.tcp(&address))).1,
            Topology::Unix(path) => watch::channel(Ok(ConnectionAddr::Unix(path))).1,
            Topology::Sentinel { sentinels, master } => {
                sentinel::follow(settings.clone(), sentinels, master, trouble.clone()).await
            }
            Topology::Cluster(seeds) => {
                if prefix.contains('{') {
                    warn!("on a cluster, braces in --key-prefix decide the slot of every key");
                }
                let route = Route::Cluster(Cluster::start(settings.clone(), seeds).await);
                return Ok(Self { prefix, route, control: Control::new(settings, None) });
            }
        };
        let control = Control::new(settings.clone(), Some(whereabouts.clone()));
        let lane = Lane::start(&settings, topology.to_string(), whereabouts, &trouble);
        let _ = tokio::time::timeout(START_WAIT, lane.breaker.first_attempt()).await;
        Ok(Self { prefix, route: Route::One(lane), control })
    }

    pub fn nodes(&self) -> Vec<Node> {
        let breakers = match &self.route {
            Route::One(lane) => vec![lane.breaker.clone()],
            Route::Cluster(cluster) => cluster.breakers(),
        };
        breakers
            .iter()
            .map(|breaker| Node {
                name: breaker.node.clone(),
                failure: breaker.failure().map(|failure| failure.to_string()),
            })
            .collect()
    }

    /// Clears what it can on every master, and fails if any of them did.
    pub async fn clear(&self, selector: &Selector) -> Result<(), Failure> {
        let masters = match &self.route {
            Route::One(_) => self.control.master()?.into_iter().collect(),
            Route::Cluster(cluster) => cluster.masters()?,
        };
        join_all(masters.into_iter().map(|master| self.control.clear(master, selector)))
            .await
            .into_iter()
            .collect()
    }

    pub async fn charge(
        &self,
        charges: &[Charge],
        now: Timestamp,
        timeout: Duration,
    ) -> Result<Outcomes, StoreError> {
        let settle = async {
            match &self.route {
                Route::One(lane) => {
                    let ops = charges
                        .iter()
                        .map(|charge| Op::new(&self.prefix, charge, charge.step(), now));
                    lane.submit(ops.collect(), false, timeout).await.map_err(
                        |refusal| match refusal {
                            Refusal::Failed(error) => error,
                            Refusal::Redirect { to, .. } => {
                                Failure::broken(format!("redirected to {to}")).into()
                            }
                        },
                    )
                }
                // Boxed, so that the common path does not carry this one's state.
                Route::Cluster(cluster) => {
                    Box::pin(spanning::charge(cluster, &self.prefix, charges, now, timeout)).await
                }
            }
        };
        tokio::time::timeout(timeout, settle).await.unwrap_or(Err(StoreError::Timeout(timeout)))
    }
}

fn versioned(key_prefix: &str) -> String {
    format!("{key_prefix}v{}:", key::VERSION)
}
