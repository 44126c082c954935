//! What all connections know about the servers behind a store URL.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use redis::RedisError;
use tokio::sync::Notify;
use tracing::info;

use super::client::url::{Address, Topology};
use super::client::{RedisSettings, is_cross_slot};
use super::clock::{ClockRepairs, TimeCommand};
use crate::store::{Clock, key};

/// How keys are laid out. Each way of counting is exact on the earlier layouts too, only slower, so
/// what is believed only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One server has every key, so a script may touch many.
    Standalone,
    /// One address takes any key and passes it to a shard: a proxy, or a managed cluster's endpoint.
    Sharded,
    /// Each master of a cluster takes only its own keys.
    Cluster,
}

/// The settings, and what has been learned about the store since it was opened.
pub struct SharedState {
    pub settings: RedisSettings,
    /// The key prefix and the format's version.
    pub prefix: String,
    pub clock: Arc<Clock>,
    pub time_command: TimeCommand,
    pub clock_repairs: ClockRepairs,
    /// This wakes the task that follows Sentinel or the cluster.
    pub topology_refresh: Arc<Notify>,
    /// How often decisions have connected anew. Each new connection may reach another server.
    pub connection_count: AtomicU64,
    layout: AtomicU8,
}

impl SharedState {
    pub fn new(settings: RedisSettings) -> Self {
        let layout = match settings.location.topology {
            Topology::Cluster(_) => Layout::Cluster,
            _ => Layout::Standalone,
        };
        Self {
            prefix: format!("{}v{}:", settings.key_prefix, key::VERSION),
            settings,
            clock: Arc::default(),
            time_command: TimeCommand::default(),
            clock_repairs: ClockRepairs::default(),
            topology_refresh: Arc::default(),
            connection_count: AtomicU64::new(0),
            layout: AtomicU8::new(layout as u8),
        }
    }

    pub fn layout(&self) -> Layout {
        match self.layout.load(Relaxed) {
            0 => Layout::Standalone,
            1 => Layout::Sharded,
            _ => Layout::Cluster,
        }
    }

    /// This is called when a node fails or redirects, since it may have been replaced.
    pub fn request_topology_refresh(&self) {
        self.topology_refresh.notify_one();
    }

    /// Adopts the layout, unless a later one is already known.
    pub fn advance_layout(&self, layout: Layout) {
        if self.layout.fetch_max(layout as u8, Relaxed) < layout as u8 {
            self.log_layout();
        }
    }

    pub fn log_layout(&self) {
        let store = &self.settings.location.topology;
        match self.layout() {
            Layout::Standalone => info!(%store, "the store is one Redis"),
            Layout::Sharded => info!(
                %store,
                "the store is a sharding proxy or a cluster's one endpoint, so each counter gets commands of its own"
            ),
            Layout::Cluster => {
                info!(%store, "the store is a cluster, so each counter goes to its own master")
            }
        }
    }

    /// Learns from an error that shows the layout, and returns whether this was one.
    pub fn learn_layout_from(&self, error: &RedisError) -> bool {
        let layout = match error.code() {
            _ if is_cross_slot(error) => Layout::Sharded,
            Some("MOVED" | "ASK") if !self.seeds().is_empty() => Layout::Cluster,
            _ => return false,
        };
        self.advance_layout(layout);
        true
    }

    /// The addresses at which a cluster's slot map is first asked for.
    pub fn seeds(&self) -> &[Address] {
        match &self.settings.location.topology {
            Topology::Sentinel { .. } => &[],
            topology => topology.addresses(),
        }
    }

    /// The braces put all admin keys in one cluster slot, as a script or a pipeline needs.
    pub fn admin_key(&self, name: &str) -> String {
        format!("{}{{admin}}:{name}", self.prefix)
    }

    /// A key for checking that a node takes writes. All replicas name the same ones.
    pub fn probe_key(&self, number: u32) -> String {
        self.scattered_key(u64::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// A key that nobody else uses.
    pub fn random_key(&self) -> String {
        self.scattered_key(fastrand::u64(..))
    }

    /// These keys differ at both ends, whichever part a proxy hashes. Keys that differ only in their last
    /// characters would all go to one shard of twemproxy.
    fn scattered_key(&self, bits: u64) -> String {
        format!("{}{bits:x}:probe:{bits:x}", self.prefix)
    }
}
