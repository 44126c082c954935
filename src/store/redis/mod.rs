//! Counters in Redis or Valkey: one node, a master found through Sentinel, a proxy or a cluster.

mod batch;
mod breaker;
mod cluster;
mod cluster_admin;
mod connect;
mod control;
mod failure;
mod keepsakes;
mod lane;
mod lanes;
mod link;
mod losses;
mod mends;
mod names;
mod note;
mod op;
mod plain;
mod scan;
mod script;
mod sentinel;
mod site;
mod slots;
mod spanning;
mod survey;
mod time;
mod tls_names;
pub mod url;

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use batch::Refusal;
use cluster::Cluster;
pub use connect::{RedisSettings, Secret, TlsFiles};
use control::Control;
use failure::Failure;
use futures_util::future::join_all;
use hashbrown::HashSet;
use lane::Answer;
use lanes::Lanes;
use link::Known;
use op::Op;
use redis::ConnectionAddr;
use scan::Scan;
use site::{Layout, Site};
use smallvec::smallvec;
use tokio::sync::watch;
pub use url::Location;
use url::Topology;

use super::{Charge, Clock, Found, Key, Node, Outcome, Outcomes, Selector, StoreError};
use crate::policy::Timestamp;

/// A start waits this long at most for the first connection, to spare the first calls the wait.
const START_WAIT: Duration = Duration::from_secs(1);

pub struct RedisStore {
    site: Arc<Site>,
    /// The lanes to the URL's one address, or to Sentinel's master.
    entrance: Option<Lanes>,
    /// Started once the store is known to be one.
    cluster: Arc<OnceLock<Arc<Cluster>>>,
    pub(super) control: Control,
}

enum Route<'a> {
    One(&'a Lanes),
    Cluster(&'a Cluster),
}

impl RedisStore {
    /// Fails only on faulty settings. A Redis that is down is joined when it comes.
    pub async fn open(settings: RedisSettings) -> Result<Self, Failure> {
        settings.validate()?;
        let site = Arc::new(Site::new(settings));
        let topology = &site.settings.location.topology;
        let at = |address| Some((watch::channel(Ok(address)).1, Known::ByAddress));
        let entrance = match topology.clone() {
            Topology::Single(address) => at(site.settings.tcp(&address)),
            Topology::Unix(path) => at(ConnectionAddr::Unix(path)),
            Topology::Sentinel { sentinels, master } => {
                Some((sentinel::follow(site.clone(), sentinels, master).await, Known::AsMaster))
            }
            Topology::Cluster(_) => None,
        };
        let cluster = Arc::new(OnceLock::new());
        let store = Self {
            control: Control::new(
                site.clone(),
                entrance.clone().map(|(whereabouts, _)| whereabouts),
                cluster.clone(),
            ),
            entrance: entrance.map(|(whereabouts, known)| {
                Lanes::start(&site, topology.to_string(), whereabouts, known)
            }),
            cluster,
            site,
        };
        if let Some(lanes) = &store.entrance {
            let _ = tokio::time::timeout(START_WAIT, lanes.breaker().first_attempt()).await;
        }
        if let Route::Cluster(cluster) = store.route() {
            cluster.first_attempt().await;
        }
        Ok(store)
    }

    fn route(&self) -> Route<'_> {
        let start = || Cluster::start(self.site.clone());
        match &self.entrance {
            Some(lanes) if self.site.layout() != Layout::Cluster => Route::One(lanes),
            _ => Route::Cluster(self.cluster.get_or_init(start)),
        }
    }

    pub fn clock(&self) -> &Arc<Clock> {
        &self.site.clock
    }

    #[cfg(test)]
    pub(super) fn forget_mends(&self) {
        self.site.mends.forget();
    }

    pub fn nodes(&self) -> Vec<Node> {
        let breakers = match self.route() {
            Route::One(lanes) => vec![lanes.breaker().clone()],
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

    fn masters(&self) -> Result<Vec<ConnectionAddr>, Failure> {
        match self.route() {
            Route::One(_) => Ok(self.control.master()?.into_iter().collect()),
            Route::Cluster(cluster) => cluster.masters(),
        }
    }

    pub async fn search(
        &self,
        selector: &Selector,
        deadline: Instant,
        mut take: impl FnMut(Found),
    ) -> Result<bool, Failure> {
        // A scan may give a key twice, so the keys that it has given are remembered by their hashes.
        let (hasher, mut seen) = (RandomState::new(), HashSet::new());
        for master in self.masters()? {
            let mut scan = Scan::start(&self.site, master, selector).await?;
            while let Some(mut keys) = scan.next().await? {
                keys.retain(|key| seen.insert(hasher.hash_one(key)));
                scan.read(&keys).await?.into_iter().for_each(&mut take);
                if Instant::now() >= deadline {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    pub async fn delete(&self, keys: &[Key]) -> Result<(), Failure> {
        let keys: Vec<_> =
            keys.iter().map(|key| [&self.site.prefix, key.as_str()].concat()).collect();
        self.control.delete(&keys).await
    }

    /// Clears what it can on every master, and fails if any of them did.
    pub async fn clear(&self, selector: &Selector) -> Result<(), Failure> {
        let masters = self.masters()?;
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
            if let Some(answer) = self.submit_whole(charges, now, timeout) {
                match answer.await {
                    Ok(outcomes) => return Ok(outcomes),
                    Err(Refusal::Failed(error)) => return Err(error),
                    Err(Refusal::Misrouted | Refusal::Redirect { .. }) => {}
                }
            }
            // Boxed, so that the common path does not carry this one's state.
            Box::pin(spanning::charge(self, charges, now, timeout)).await
        };
        tokio::time::timeout(timeout, settle).await.unwrap_or(Err(StoreError::Timeout(timeout)))
    }

    /// Queues a request on the lane that can settle all of it, if there is one.
    fn submit_whole(
        &self,
        charges: &[Charge],
        now: Timestamp,
        timeout: Duration,
    ) -> Option<Answer> {
        let op = |charge: &Charge| Op::new(&self.site.prefix, charge, charge.step(), now);
        match (self.route(), charges) {
            (Route::One(lanes), _) if charges.len() == 1 || self.site.layout() == Layout::Whole => {
                Some(lanes.own().submit(charges.iter().map(op).collect(), false, timeout))
            }
            (Route::Cluster(cluster), [only]) => cluster.submit(op(only), timeout),
            _ => None,
        }
    }

    /// Runs one op where its key is. `op` makes it anew for each try.
    async fn run(&self, op: impl Fn() -> Op, timeout: Duration) -> Result<Outcome, StoreError> {
        if let Route::One(lanes) = self.route() {
            match lanes.own().submit(smallvec![op()], false, timeout).await {
                Ok(outcomes) => return Ok(outcomes[0]),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Misrouted | Refusal::Redirect { .. }) => {}
            }
        }
        match self.route() {
            Route::Cluster(cluster) => cluster.run(op, timeout).await,
            Route::One(_) => Err(Failure::broken("the store refuses a script with one key").into()),
        }
    }
}
