//! What is known of the servers behind a store URL, shared by all connections to them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use redis::RedisError;
use tokio::sync::Notify;
use tracing::info;

use super::connect::RedisSettings;
use super::failure::is_cross_slot;
use super::mends::Mends;
use super::time::PlainTime;
use super::url::{Address, Topology};
use crate::store::{Clock, key};

/// How keys are laid out. Each way of counting is exact on the earlier layouts too, only slower, so
/// what is believed only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One server has every key, so a script may touch many.
    Whole,
    /// One address takes any key and passes it to a shard: a proxy, or a managed cluster's endpoint.
    Sharded,
    /// Each master of a cluster takes only its own keys.
    Cluster,
}

pub struct Site {
    pub settings: RedisSettings,
    /// The key prefix and the format's version.
    pub prefix: String,
    pub clock: Arc<Clock>,
    pub plain_time: PlainTime,
    pub mends: Mends,
    /// Notified whenever a node fails, since it may have been replaced.
    pub trouble: Arc<Notify>,
    /// How often decisions have connected anew. Each time may be to another server.
    pub connections: AtomicU64,
    layout: AtomicU8,
}

impl Site {
    pub fn new(settings: RedisSettings) -> Self {
        let layout = match settings.location.topology {
            Topology::Cluster(_) => Layout::Cluster,
            _ => Layout::Whole,
        };
        Self {
            prefix: format!("{}v{}:", settings.key_prefix, key::VERSION),
            settings,
            clock: Arc::default(),
            plain_time: PlainTime::default(),
            mends: Mends::default(),
            trouble: Arc::default(),
            connections: AtomicU64::new(0),
            layout: AtomicU8::new(layout as u8),
        }
    }

    pub fn layout(&self) -> Layout {
        match self.layout.load(Relaxed) {
            0 => Layout::Whole,
            1 => Layout::Sharded,
            _ => Layout::Cluster,
        }
    }

    pub fn found(&self, layout: Layout) {
        if self.layout.fetch_max(layout as u8, Relaxed) < layout as u8 {
            self.announce();
        }
    }

    pub fn announce(&self) {
        let store = &self.settings.location.topology;
        match self.layout() {
            Layout::Whole => info!(%store, "the store is one Redis"),
            Layout::Sharded => info!(
                %store,
                "the store is a sharding proxy or a cluster's one endpoint, so each counter gets commands of its own"
            ),
            Layout::Cluster => {
                info!(%store, "the store is a cluster, so each counter goes to its own master")
            }
        }
    }

    /// Learns from an error that shows the layout, and says whether this was one.
    pub fn learn_from(&self, error: &RedisError) -> bool {
        let layout = match error.code() {
            _ if is_cross_slot(error) => Layout::Sharded,
            Some("MOVED" | "ASK") if !self.seeds().is_empty() => Layout::Cluster,
            _ => return false,
        };
        self.found(layout);
        true
    }

    /// Where to ask for a cluster's nodes.
    pub fn seeds(&self) -> &[Address] {
        match &self.settings.location.topology {
            Topology::Sentinel { .. } => &[],
            topology => topology.addresses(),
        }
    }

    /// The braces put all of these in one cluster slot, as a script or a pipeline needs.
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

    /// Both ends differ, whichever part of it a proxy hashes. Keys that differ only in their last
    /// characters would all go to one shard of twemproxy.
    fn scattered_key(&self, bits: u64) -> String {
        format!("{}{bits:x}:probe:{bits:x}", self.prefix)
    }
}
