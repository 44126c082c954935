//! Reads how full each node is, and samples its keys to show what fills it.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::join_all;

use super::client::AdminClient;
use super::nodes::Node;
use super::scan::escape_glob;
use crate::store::redis::shared_state::Layout;
use crate::store::{Key, StoreError};

/// One `SCAN` of this many keys holds Redis for some milliseconds.
const SAMPLE_SIZE: usize = 5000;
/// A proxy's shards are looked for again after this many readings.
const READINGS_PER_DISCOVERY: u32 = 60;

/// One server's memory at one moment.
#[derive(Clone)]
pub struct MemoryUse {
    /// The node's name in logs and metrics. All shards of a proxy have the proxy's.
    pub name: String,
    /// This differs between servers, and changes when one restarts.
    pub run_id: String,
    /// The bytes that count against `max_bytes`.
    pub used_bytes: u64,
    /// This is 0 if there is no `maxmemory`.
    pub max_bytes: u64,
    pub evicted_keys: u64,
    node: Node,
}

/// Takes readings, each of which costs every server two commands.
pub struct MemoryMeter {
    client: Arc<AdminClient>,
    /// One node for each of a proxy's shards.
    shards: Vec<Node>,
    readings: u32,
}

impl MemoryMeter {
    pub(in crate::store::redis) fn new(client: Arc<AdminClient>) -> Self {
        Self { client, shards: Vec::new(), readings: 0 }
    }

    /// Leaves out a server that does not answer, or refuses `INFO`. The health checks log both.
    pub async fn read(&mut self) -> Vec<MemoryUse> {
        self.readings = (self.readings + 1) % READINGS_PER_DISCOVERY;
        let is_proxy = self.client.shared.layout() == Layout::Sharded;
        let nodes = if is_proxy && !self.shards.is_empty() && self.readings != 0 {
            self.shards.clone()
        } else {
            self.client.nodes().await.unwrap_or_default()
        };
        let readings = join_all(nodes.into_iter().map(|node| self.read_node(node))).await;
        let mut readings: Vec<_> = readings.into_iter().flatten().collect();
        let mut seen = HashSet::new();
        readings.retain(|reading| !is_proxy || seen.insert(reading.run_id.clone()));
        if is_proxy {
            self.shards = readings.iter().map(|reading| reading.node.clone()).collect();
        }
        readings
    }

    async fn read_node(&self, node: Node) -> Option<MemoryUse> {
        let info = self.client.info(&node, "default").await.ok()?;
        let topology = &self.client.shared.settings.location.topology;
        Some(MemoryUse {
            name: node.address.as_ref().map_or_else(|| topology.to_string(), ToString::to_string),
            run_id: info.text("run_id").into(),
            used_bytes: info
                .number("used_memory")
                .saturating_sub(info.number("mem_not_counted_for_evict")),
            max_bytes: info.number("maxmemory"),
            evicted_keys: info.number("evicted_keys"),
            node,
        })
    }

    /// Returns Weir's keys on the first page of a scan. Redis orders keys by their hashes, so that
    /// is a fair sample, and a later one covers the same part of the keys.
    pub async fn sample(&self, server: &MemoryUse) -> Result<Vec<Key>, StoreError> {
        let prefix = &self.client.shared.prefix;
        let scan = ("SCAN", 0, "MATCH", escape_glob(prefix) + "*", "COUNT", SAMPLE_SIZE);
        let (_, keys): (u64, Vec<Vec<u8>>) = self.client.ask(&server.node, scan).await?;
        let keys = keys.iter().filter_map(|key| str::from_utf8(key).ok()?.strip_prefix(prefix));
        Ok(keys.map(Key::stored).collect())
    }
}
