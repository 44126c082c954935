//! Puts a question to each master, or to each shard of a proxy, by way of a key that it owns.

use std::collections::{BTreeMap, HashMap};

use redis::{FromRedisValue, RedisError, ToRedisArgs, cmd};

use super::READ_SCRIPT;
use super::client::AdminClient;
use crate::store::redis::client::Failure;
use crate::store::redis::client::url::Address;
use crate::store::redis::detect::SHARD_SAMPLE_SIZE;
use crate::store::redis::shared_state::Layout;
use crate::store::redis::topology::Route;

/// Among this many keys, each of a hundred masters has one.
const MAX_KEYS_TRIED: u32 = 2000;

/// A server that holds keys.
#[derive(Clone)]
pub struct Node {
    /// The server owns this key, so a script that names it runs there.
    pub key: String,
    /// This is known only on a cluster.
    pub address: Option<Address>,
}

/// A reply to `INFO`, by the names of its fields.
pub struct Info(HashMap<String, String>);

impl Info {
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// A field that is missing counts as 0.
    pub fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or(0)
    }
}

impl AdminClient {
    pub(super) async fn node_of(&self, key: String) -> Result<Node, Failure> {
        let address = match self.router.route() {
            Route::Cluster(cluster) => Some(cluster.owner_address(&key).await?),
            Route::Endpoint(_) => None,
        };
        Ok(Node { key, address })
    }

    /// Returns every master. Behind a proxy it returns a sample, in which shards repeat.
    pub(super) async fn nodes(&self) -> Result<Vec<Node>, Failure> {
        let shared = &self.shared;
        if shared.layout() != Layout::Cluster {
            let count = if shared.layout() == Layout::Sharded { SHARD_SAMPLE_SIZE } else { 1 };
            let node = |number| Node { key: shared.probe_key(number as u32), address: None };
            return Ok((0..count).map(node).collect());
        }
        let master_count = self.router.masters()?.len();
        let mut nodes = BTreeMap::new();
        for number in 0..MAX_KEYS_TRIED {
            // A slot that no master serves leads to no node.
            if let Ok(node) = self.node_of(shared.probe_key(number)).await {
                nodes.entry(node.address.clone()).or_insert(node);
            }
            if nodes.len() == master_count {
                break;
            }
        }
        Ok(nodes.into_values().collect())
    }

    /// Runs a command that reads, on this node.
    pub(super) async fn ask<T: FromRedisValue>(
        &self,
        node: &Node,
        command: impl ToRedisArgs,
    ) -> Result<T, Failure> {
        let script = cmd("EVAL").arg((READ_SCRIPT, 1, &node.key, command)).clone();
        let reply = self.send(&[(&node.key, script)]).await?.pop().unwrap_or_default();
        Ok(T::from_redis_value(reply).map_err(RedisError::from)?)
    }

    pub(super) async fn info(&self, node: &Node, section: &str) -> Result<Info, Failure> {
        let text: String = self.ask(node, ("INFO", section)).await?;
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Ok(Info(fields.map(|(name, value)| (name.into(), value.into())).collect()))
    }
}
