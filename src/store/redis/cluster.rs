//! Routes each key to the lane of the master that owns it.
//!
//! Decisions do not go through the redis crate's `ClusterConnection`. It holds every request back
//! while it refreshes the topology, so one frozen node would delay all keys, and it follows a
//! redirect by sending the whole pipeline again, which would count twice.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::future::{join_all, select_ok};
use hashbrown::HashMap;
use parking_lot::Mutex;
use redis::ConnectionAddr;
use redis::cluster_routing::Slot;
use smallvec::smallvec;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::batch::Refusal;
use super::breaker::Breaker;
use super::failure::Failure;
use super::lane::Answer;
use super::lanes::Lanes;
use super::link::Known;
use super::op::Op;
use super::site::Site;
use super::slots::{self, Shard};
use super::url::Address;
use crate::store::{Outcome, StoreError};

pub const MAX_REDIRECTS: usize = 5;
pub const OWNERS_DISAGREE: &str = "the cluster's nodes disagree on who owns this slot";
/// How often the topology is read: always, and at most when nodes fail or redirect.
const REFRESH: Duration = Duration::from_secs(10);
const PACE: Duration = Duration::from_millis(200);

pub struct Cluster {
    site: Arc<Site>,
    owners: ArcSwap<Owners>,
    nodes: Mutex<HashMap<Address, Arc<Node>>>,
    /// Open while no node has told us the topology.
    discovery: Arc<Breaker>,
}

/// Each slot's place in a list of masters, which keeps the table small enough for the cache.
#[derive(Default)]
struct Owners(HashMap<Slot, u16>, Vec<Arc<Node>>);

impl Owners {
    fn of(&self, key: &str) -> Option<&Arc<Node>> {
        self.1.get(usize::from(*self.0.get(&Slot::for_key(key))?))
    }
}

struct Node {
    address: Address,
    lanes: Lanes,
}

impl Cluster {
    pub fn start(site: Arc<Site>) -> Arc<Self> {
        if site.prefix.contains('{') {
            warn!("on a cluster, braces in --key-prefix decide the slot of every key");
        }
        let (name, trouble) = (site.settings.location.topology.to_string(), site.trouble.clone());
        let cluster = Arc::new(Self {
            site,
            discovery: Arc::new(Breaker::new(name)),
            owners: ArcSwap::default(),
            nodes: Mutex::default(),
        });
        tokio::spawn(Self::keep_fresh(Arc::downgrade(&cluster), trouble));
        cluster
    }

    /// Waits until the masters have been looked for, and each has been tried.
    pub async fn first_attempt(&self) {
        self.discovery.first_attempt().await;
        join_all(self.breakers().iter().map(|breaker| breaker.first_attempt())).await;
    }

    /// Queues an op for the master that is believed to own its key, if one is.
    pub fn submit(&self, op: Op, timeout: Duration) -> Option<Answer> {
        Some(self.owners.load().of(&op.key)?.lanes.own().submit(smallvec![op], false, timeout))
    }

    /// Runs one op where its key is. `op` makes it anew for each redirect.
    pub async fn run(&self, op: impl Fn() -> Op, timeout: Duration) -> Result<Outcome, StoreError> {
        let first = op();
        let mut node = self.owner(&first.key).await?;
        let mut first = Some(first);
        let mut asking = false;
        for _ in 0..=MAX_REDIRECTS {
            match node
                .lanes
                .own()
                .submit(smallvec![first.take().unwrap_or_else(&op)], asking, timeout)
                .await
            {
                Ok(outcomes) => return Ok(outcomes[0]),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Misrouted) => break,
                Err(Refusal::Redirect { to, for_now }) => {
                    let Some(target) = Address::from_redirect(&to, &node.address) else { break };
                    (node, asking) = (self.node(&target), for_now);
                    if !for_now {
                        self.site.trouble.notify_one();
                    }
                }
            }
        }
        Err(Failure::broken(OWNERS_DISAGREE).into())
    }

    /// The master that is believed to own this key.
    async fn owner(&self, key: &str) -> Result<Arc<Node>, Failure> {
        let known = || self.owners.load().of(key).cloned();
        if let Some(node) = known() {
            return Ok(node);
        }
        self.discovery.first_attempt().await;
        known().ok_or_else(|| {
            self.site.trouble.notify_one();
            self.discovery
                .failure()
                .unwrap_or_else(|| Failure::broken("no master serves this slot"))
        })
    }

    pub async fn owner_address(&self, key: &str) -> Result<Address, Failure> {
        Ok(self.owner(key).await?.address.clone())
    }

    pub fn has_node(&self, address: &Address) -> bool {
        self.nodes.lock().contains_key(address)
    }

    pub fn masters(&self) -> Result<Vec<ConnectionAddr>, Failure> {
        let masters: Vec<_> =
            self.nodes.lock().keys().map(|address| self.site.settings.tcp(address)).collect();
        if masters.is_empty() {
            Err(self.discovery.failure().unwrap_or(Failure::Silent))
        } else {
            Ok(masters)
        }
    }

    /// One for each master, or the cluster's own while no master is known.
    pub fn breakers(&self) -> Vec<Arc<Breaker>> {
        let mut breakers: Vec<_> =
            self.nodes.lock().values().map(|node| node.lanes.breaker().clone()).collect();
        breakers.sort_by(|one, other| one.node.cmp(&other.node));
        if breakers.is_empty() { vec![self.discovery.clone()] } else { breakers }
    }

    fn node(&self, address: &Address) -> Arc<Node> {
        let start = || {
            let (_, whereabouts) = watch::channel(Ok(self.site.settings.tcp(address)));
            let lanes = Lanes::start(&self.site, address.to_string(), whereabouts, Known::AsMaster);
            Arc::new(Node { address: address.clone(), lanes })
        };
        self.nodes.lock().entry(address.clone()).or_insert_with(start).clone()
    }

    async fn keep_fresh(cluster: Weak<Self>, trouble: Arc<Notify>) {
        let mut shards = Vec::new();
        while let Some(cluster) = cluster.upgrade() {
            cluster.refresh(&mut shards).await;
            drop(cluster);
            sleep(PACE).await;
            if !shards.is_empty() {
                let _ = timeout(REFRESH, trouble.notified()).await;
            }
        }
    }

    /// Asks a few nodes at once and believes the quickest, so that a frozen one costs nothing. If
    /// its view is stale, a redirect corrects it.
    async fn refresh(&self, shards: &mut Vec<Shard>) {
        let since = Instant::now();
        let known = fastrand::choose_multiple(shards.iter().flat_map(|(_, nodes)| nodes), 2);
        let seeds = fastrand::choose_multiple(
            self.site.seeds(),
            if known.is_empty() { self.site.seeds().len() } else { 1 },
        );
        let asks =
            known.into_iter().chain(seeds).map(|address| Box::pin(slots::ask(&self.site, address)));
        match select_ok(asks).await.map(|(found, _)| found) {
            Ok(mut found) => {
                // A node that has just joined knows only some of the others.
                if slots::count(&found) < slots::count(shards) {
                    let all = shards.iter().map(|(_, nodes)| slots::ask(&self.site, &nodes[0]));
                    let views = join_all(all).await.into_iter().flatten().chain([found]);
                    found = views.max_by_key(|view| slots::count(view)).unwrap_or_default();
                }
                if found != *shards {
                    self.adopt(&found);
                    *shards = found;
                }
                let masters: hashbrown::HashSet<_> =
                    shards.iter().map(|(_, nodes)| &nodes[0]).collect();
                self.nodes.lock().retain(|address, _| masters.contains(address));
                self.discovery.connected();
            }
            Err(failure) => self.discovery.trip(since, failure),
        }
    }

    fn adopt(&self, shards: &[Shard]) {
        let mut owners = Owners::default();
        for ((slots, nodes), place) in shards.iter().zip(0..=u16::MAX) {
            owners.0.extend(slots.clone().filter_map(Slot::new).map(|slot| (slot, place)));
            owners.1.push(self.node(&nodes[0]));
        }
        for number in (0..shards.len().min(100) as u32 * 20).rev() {
            if let Some(node) = owners.of(&self.site.probe_key(number)) {
                node.lanes.probe().store(number, Relaxed);
            }
        }
        self.owners.store(Arc::new(owners));
    }
}
