//! Confirms that an admin write has reached the master's replicas, so that a failover keeps it.
//!
//! The proof is in `INFO replication`, which has the master's offset and the offset that each
//! replica has acknowledged. A script can read that through any proxy. Replicas acknowledge once a
//! second, and `WAIT` is used only to make them do so at once.
//!
//! A master whose replica has been promoted goes on taking writes for some seconds, and sees only
//! that a replica has left. Its other replicas still acknowledge, and later drop what they took. So
//! behind Sentinel a write must reach every replica that the sentinels hold to be up.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::{join_all, select_ok};
use redis::{ConnectionAddr, cmd};
use tokio::time::{Instant, sleep, timeout};

use super::client::AdminClient;
use super::mark;
use super::nodes::{Info, Node};
use crate::store::Written;
use crate::store::redis::client::url::{Address, Topology};
use crate::store::redis::client::{Failure, send_all};
use crate::store::redis::shared_state::Layout;
use crate::store::redis::topology::Route;

/// This is long enough for a replica's next acknowledgement, where `WAIT` cannot be used.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const SENTINEL_TIMEOUT: Duration = Duration::from_secs(1);
const MASTER_CHANGED: &str = "Redis's master has changed meanwhile";

type Fields = HashMap<String, String>;

/// A write that is about to be made.
pub struct PendingWrite<'a> {
    client: &'a AdminClient,
    written: Written,
    /// The masters as they were before the write.
    masters: Vec<ConnectionAddr>,
}

impl<'a> PendingWrite<'a> {
    pub(in crate::store::redis) fn new(client: &'a AdminClient, written: Written) -> Self {
        Self { client, written, masters: client.router.masters().unwrap_or_default() }
    }

    /// Is called after the write, and fails with the reason why a failover might lose it.
    pub async fn confirm(self) -> Result<(), Failure> {
        let client = self.client;
        let nodes = match self.written {
            Written::Record => vec![client.node_of(client.shared.admin_key("records")).await?],
            Written::Counters => client.nodes().await?,
        };
        let required = self.replicas_known_to_sentinel().await?;
        for result in join_all(nodes.iter().map(|node| self.confirm_on(node, required))).await {
            result?;
        }
        let masters = client.router.masters()?;
        if !self.masters.iter().all(|master| masters.contains(master)) {
            return Err(Failure::other(MASTER_CHANGED));
        }
        Ok(())
    }

    async fn confirm_on(&self, node: &Node, required: Option<usize>) -> Result<(), Failure> {
        let deadline = Instant::now() + CONFIRM_TIMEOUT;
        let first = self.replication_info(node).await?;
        let offset = first.number("master_repl_offset");
        let connected = acknowledged_offsets(&first).len();
        // A master keeps a backlog while it has a replica, and for an hour after the last has left.
        let required = required.unwrap_or(first.number("repl_backlog_active") as usize);
        if required == 0 {
            return Ok(());
        }
        if connected < required {
            return Err(Failure::other(format!(
                "Redis's master has {connected} of {required} replicas connected, so a failover may be under way"
            )));
        }

        // The offsets below decide, so it does not matter whether this works.
        let _ = timeout(CONFIRM_TIMEOUT, self.ask_for_acknowledgements(node, required)).await;
        loop {
            let info = self.replication_info(node).await?;
            if info.text("master_replid") != first.text("master_replid") {
                return Err(Failure::other(MASTER_CHANGED));
            }
            let offsets = acknowledged_offsets(&info);
            let reached = offsets.into_iter().filter(|theirs| *theirs >= offset).count();
            if reached >= required {
                return Ok(());
            }
            if Instant::now() >= deadline {
                return Err(Failure::other(format!(
                    "it reached {reached} of {required} Redis replicas within {CONFIRM_TIMEOUT:?}"
                )));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn replication_info(&self, node: &Node) -> Result<Info, Failure> {
        let info = self.client.info(node, "replication").await.map_err(|failure| {
            Failure::other(format!("cannot tell whether it has reached a Redis replica: {failure}"))
        })?;
        if info.text("role") == "slave" {
            return Err(Failure::other(MASTER_CHANGED));
        }
        Ok(info)
    }

    /// `WAIT` blocks its connection, so it gets a new one. It waits only for that connection's own
    /// writes, so a marker is written first.
    async fn ask_for_acknowledgements(&self, node: &Node, count: usize) -> Result<(), Failure> {
        let shared = &self.client.shared;
        let address = match (&node.address, self.client.router.route()) {
            (Some(address), _) => shared.settings.tcp_address(address),
            (None, Route::Endpoint(endpoint)) if shared.layout() == Layout::Standalone => {
                endpoint.address()?
            }
            (None, _) => return Ok(()),
        };
        let marker = match self.written {
            Written::Record => shared.admin_key("marker"),
            Written::Counters => node.key.clone(),
        };
        let wait = cmd("WAIT").arg((count, CONFIRM_TIMEOUT.as_millis() as u64)).clone();
        let mut connection = shared.settings.connect(address).await?;
        send_all(&mut connection, [mark(&marker, 1000), wait]).await?;
        Ok(())
    }

    /// Returns how many replicas the quickest sentinel holds to be up. It returns `None` without
    /// Sentinel, and fails if that sentinel names another master.
    async fn replicas_known_to_sentinel(&self) -> Result<Option<usize>, Failure> {
        let settings = &self.client.shared.settings;
        let Topology::Sentinel { sentinels, master } = &settings.location.topology else {
            return Ok(None);
        };
        let asks = sentinels.iter().map(|sentinel| Box::pin(self.ask_sentinel(sentinel, master)));
        let answer = timeout(SENTINEL_TIMEOUT, select_ok(asks)).await;
        let ((named, count), _) = answer.unwrap_or(Err(Failure::Timeout)).map_err(|failure| {
            Failure::other(format!("no sentinel says whether a failover is under way: {failure}"))
        })?;
        if named.is_some_and(|named| !self.masters.contains(&settings.tcp_address(&named))) {
            return Err(Failure::other(MASTER_CHANGED));
        }
        Ok(count)
    }

    /// Returns the master's address and the number of its replicas, as far as this user may ask.
    async fn ask_sentinel(
        &self,
        sentinel: &Address,
        name: &str,
    ) -> Result<(Option<Address>, Option<usize>), Failure> {
        let mut connection = self.client.shared.settings.connect_to_sentinel(sentinel).await?;
        // The address comes last, so that the replicas are known to be that master's.
        let questions = ["REPLICAS", "MASTER", "GET-MASTER-ADDR-BY-NAME"]
            .map(|subcommand| cmd("SENTINEL").arg((subcommand, name)).clone());
        let mut replies = send_all(&mut connection, questions).await?.into_iter();
        let mut next = || replies.next().unwrap_or_default().extract_error().ok();
        let replicas: Option<Vec<Fields>> = next().and_then(decode);
        let fields: Option<Fields> = next().and_then(decode);
        let named: Option<(String, u16)> = next().and_then(decode);

        let is_up =
            |replica: &&Fields| replica.get("flags").is_none_or(|flags| !flags.contains("_down"));
        let count = match replicas {
            Some(replicas) => Some(replicas.iter().filter(is_up).count()),
            // This number includes the replicas that are down.
            None => fields.and_then(|fields| fields.get("num-slaves")?.parse().ok()),
        };
        // A sentinel takes ten seconds to find a new replica, so the master's own word counts too.
        let count = count.filter(|count| *count > 0);
        Ok((named.map(|(host, port)| Address::from_reply(&host, port, sentinel)), count))
    }
}

fn decode<T: redis::FromRedisValue>(reply: redis::Value) -> Option<T> {
    T::from_redis_value(reply).ok()
}

/// Reads fields such as `slave0:ip=10.0.0.2,port=6379,state=online,offset=1442,lag=0`.
fn acknowledged_offsets(info: &Info) -> Vec<u64> {
    let mut offsets = Vec::new();
    for index in 0..info.number("connected_slaves") {
        let mut parts = info.text(&format!("slave{index}")).split(',');
        let offset = parts.find_map(|part| part.strip_prefix("offset=")?.parse().ok());
        offsets.push(offset.unwrap_or(0));
    }
    offsets
}
