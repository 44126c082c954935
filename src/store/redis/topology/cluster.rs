//! Routes each key to the lane of the master that owns it.
//!
//! Decisions do not go through the redis crate's `ClusterConnection`. It holds every request back
//! while it refreshes the topology, so one frozen node would delay all keys, and it follows a
//! redirect by sending the whole pipeline again, which would count twice.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::{join_all, select_ok};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use redis::ConnectionAddr;
use redis::cluster_routing::Slot;
use smallvec::smallvec;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::slots::{self, SlotRange};
use crate::store::redis::client::Failure;
use crate::store::redis::client::url::Address;
use crate::store::redis::commands::{Deadline, JobError, Op};
use crate::store::redis::health::Breaker;
use crate::store::redis::pool::{AddressSource, Answer, Pool};
use crate::store::redis::shared_state::SharedState;
use crate::store::{Outcome, StoreError};

pub const MAX_REDIRECTS: usize = 5;
pub const OWNERS_DISAGREE: &str = "the cluster's nodes disagree on who owns this slot";
/// The slot map is read this often while all is well.
const REFRESH_INTERVAL: Duration = Duration::from_secs(10);
/// The slot map is read at most this often when nodes fail or redirect.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(200);

/// A cluster's masters, and which of them owns each slot.
pub struct Cluster {
    shared: Arc<SharedState>,
    slot_map: ArcSwap<SlotMap>,
    masters: Mutex<HashMap<Address, Arc<Master>>>,
    /// This breaker is open while no node gives us a slot map.
    discovery: Arc<Breaker>,
}

#[derive(Default)]
struct SlotMap {
    /// Each slot's index in `masters`. An index keeps the table small enough for the cache.
    indexes: HashMap<Slot, u16>,
    masters: Vec<Arc<Master>>,
}

impl SlotMap {
    fn owner(&self, key: &str) -> Option<&Arc<Master>> {
        let index = self.indexes.get(&Slot::for_key(key))?;
        self.masters.get(usize::from(*index))
    }
}

struct Master {
    address: Address,
    pool: Pool,
}

impl Cluster {
    pub fn start(shared: Arc<SharedState>) -> Arc<Self> {
        if shared.prefix.contains('{') {
            warn!("on a cluster, braces in --key-prefix decide the slot of every key");
        }
        let refresh_requested = shared.topology_refresh.clone();
        let cluster = Arc::new(Self {
            discovery: Arc::new(Breaker::new(shared.settings.location.topology.to_string())),
            shared,
            slot_map: ArcSwap::default(),
            masters: Mutex::default(),
        });
        tokio::spawn(Self::keep_fresh(Arc::downgrade(&cluster), refresh_requested));
        cluster
    }

    /// Waits until the slot map has been asked for, and each master has been tried.
    pub async fn first_attempt(&self) {
        self.discovery.first_attempt().await;
        join_all(self.breakers().iter().map(|breaker| breaker.first_attempt())).await;
    }

    /// Queues an op for the master that is believed to own its key, if one is.
    pub fn submit(&self, op: Op, deadline: Deadline) -> Option<Answer> {
        let slot_map = self.slot_map.load();
        Some(slot_map.owner(&op.key)?.pool.lane().submit(smallvec![op], false, deadline))
    }

    /// Runs one op on the master that has its key. `make_op` is called again for each redirect.
    pub async fn run(
        &self,
        make_op: impl Fn() -> Op,
        deadline: Deadline,
    ) -> Result<Outcome, StoreError> {
        let mut op = make_op();
        let mut master = self.owner(&op.key).await?;
        let mut asking = false;
        for _ in 0..=MAX_REDIRECTS {
            match master.pool.lane().submit(smallvec![op], asking, deadline).await {
                Ok(outcomes) => return Ok(outcomes[0]),
                Err(JobError::Failed(error)) => return Err(error),
                Err(JobError::Misrouted) => break,
                Err(JobError::Redirect { to, is_ask }) => {
                    let Some(target) = Address::from_redirect(&to, &master.address) else { break };
                    op = make_op();
                    master = self.master_at(&target);
                    asking = is_ask;
                    if !is_ask {
                        self.shared.request_topology_refresh();
                    }
                }
            }
        }
        Err(Failure::other(OWNERS_DISAGREE).into())
    }

    /// Returns the master that is believed to own this key.
    async fn owner(&self, key: &str) -> Result<Arc<Master>, Failure> {
        let known_owner = || self.slot_map.load().owner(key).cloned();
        if let Some(master) = known_owner() {
            return Ok(master);
        }
        self.discovery.first_attempt().await;
        if let Some(master) = known_owner() {
            return Ok(master);
        }
        self.shared.request_topology_refresh();
        Err(self
            .discovery
            .failure()
            .unwrap_or_else(|| Failure::other("no master serves this slot")))
    }

    pub async fn owner_address(&self, key: &str) -> Result<Address, Failure> {
        Ok(self.owner(key).await?.address.clone())
    }

    /// How long a round trip to the farthest master takes when there is no queue.
    pub fn distance(&self) -> Duration {
        let slot_map = self.slot_map.load();
        slot_map.masters.iter().map(|master| master.pool.distance()).max().unwrap_or_default()
    }

    pub fn has_master(&self, address: &Address) -> bool {
        self.masters.lock().contains_key(address)
    }

    pub fn masters(&self) -> Result<Vec<ConnectionAddr>, Failure> {
        let masters = self.masters.lock();
        if masters.is_empty() {
            return Err(self.discovery.failure().unwrap_or(Failure::Timeout));
        }
        Ok(masters.keys().map(|address| self.shared.settings.tcp_address(address)).collect())
    }

    /// Returns each master's breaker, or that of discovery while no master is known.
    pub fn breakers(&self) -> Vec<Arc<Breaker>> {
        let mut breakers: Vec<_> =
            self.masters.lock().values().map(|master| master.pool.breaker().clone()).collect();
        breakers.sort_by(|one, other| one.node.cmp(&other.node));
        if breakers.is_empty() { vec![self.discovery.clone()] } else { breakers }
    }

    /// Returns the master at this address, and starts its pool if it is new.
    fn master_at(&self, address: &Address) -> Arc<Master> {
        let start = || {
            let (_, fixed) = watch::channel(Ok(self.shared.settings.tcp_address(address)));
            let pool =
                Pool::start(&self.shared, address.to_string(), fixed, AddressSource::Discovery);
            Arc::new(Master { address: address.clone(), pool })
        };
        self.masters.lock().entry(address.clone()).or_insert_with(start).clone()
    }

    async fn keep_fresh(cluster: Weak<Self>, refresh_requested: Arc<Notify>) {
        let mut ranges = Vec::new();
        while let Some(cluster) = cluster.upgrade() {
            cluster.refresh(&mut ranges).await;
            // This task must not keep the cluster alive while it sleeps.
            drop(cluster);
            sleep(MIN_REFRESH_INTERVAL).await;
            if !ranges.is_empty() {
                let _ = timeout(REFRESH_INTERVAL, refresh_requested.notified()).await;
            }
        }
    }

    async fn refresh(&self, current: &mut Vec<SlotRange>) {
        let start = Instant::now();
        let fetched = match self.fetch_ranges(current).await {
            Ok(fetched) => fetched,
            Err(failure) => return self.discovery.trip(start, failure),
        };
        if fetched != *current {
            self.adopt(&fetched);
            *current = fetched;
        }
        let in_use: HashSet<_> = current.iter().map(SlotRange::master).collect();
        self.masters.lock().retain(|address, _| in_use.contains(address));
        self.discovery.connected();
    }

    /// Asks a few nodes at once and believes the quickest, so that a frozen one costs nothing. If
    /// its view is stale, a redirect corrects it.
    async fn fetch_ranges(&self, current: &[SlotRange]) -> Result<Vec<SlotRange>, Failure> {
        let fetch = |node| Box::pin(slots::fetch(&self.shared, node));
        let known_nodes: Vec<_> = current.iter().flat_map(|range| &range.nodes).collect();
        let mut nodes = fastrand::choose_multiple(known_nodes, 2);
        let seeds = self.shared.seeds();
        let seed_count = if nodes.is_empty() { seeds.len() } else { 1 };
        nodes.extend(fastrand::choose_multiple(seeds, seed_count));
        let (quickest, _) = select_ok(nodes.into_iter().map(fetch)).await?;
        if slots::coverage(&quickest) >= slots::coverage(current) {
            return Ok(quickest);
        }

        // A node that has just joined knows only some of the others, so every master is asked.
        let views = join_all(current.iter().map(SlotRange::master).map(fetch)).await;
        let views = views.into_iter().flatten().chain([quickest]);
        Ok(views.max_by_key(|view| slots::coverage(view)).unwrap_or_default())
    }

    fn adopt(&self, ranges: &[SlotRange]) {
        let mut slot_map = SlotMap::default();
        for (range, index) in ranges.iter().zip(0..=u16::MAX) {
            let slots = range.slots.clone().filter_map(Slot::new);
            slot_map.indexes.extend(slots.map(|slot| (slot, index)));
            slot_map.masters.push(self.master_at(range.master()));
        }
        // The numbers run downwards, so each master is left with the lowest probe key that it owns.
        for number in (0..ranges.len().min(100) as u32 * 20).rev() {
            if let Some(master) = slot_map.owner(&self.shared.probe_key(number)) {
                master.pool.set_probe_key_number(number);
            }
        }
        self.slow_down_idle_checks(&slot_map);
        self.slot_map.store(Arc::new(slot_map));
    }

    /// The master that keeps the time is checked as one Redis is. The others together cost half as
    /// much while they are idle, however many they are.
    fn slow_down_idle_checks(&self, slot_map: &SlotMap) {
        let masters: HashSet<_> = slot_map.masters.iter().map(|master| &master.address).collect();
        let others = masters.len().saturating_sub(1) as u32;
        for master in &slot_map.masters {
            master.pool.set_idle_slowdown(2 * others);
        }
        if let Some(timekeeper) = slot_map.owner(&self.shared.probe_key(0)) {
            timekeeper.pool.set_idle_slowdown(1);
        }
    }
}
