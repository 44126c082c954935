//! Sends admin commands to the masters of a cluster, on connections that decisions do not use.
//!
//! The redis crate's `ClusterConnection` opens its own connections, so it could not verify a node
//! against the URL's name or read a rotated password.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hashbrown::HashMap;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, RedisError, Value, cmd};
use tokio::time::sleep;

use crate::store::redis::client::url::Address;
use crate::store::redis::client::{Failure, send_all};
use crate::store::redis::shared_state::SharedState;
use crate::store::redis::topology::{Cluster, MAX_REDIRECTS, OWNERS_DISAGREE};

/// A command with two keys is refused while their slot is half moved, which is soon over.
const MIGRATION_WAIT: Duration = Duration::from_millis(100);

/// One connection to each master that has been needed.
pub struct ClusterClient {
    shared: Arc<SharedState>,
    connections: Mutex<HashMap<Address, MultiplexedConnection>>,
}

/// One attempt at a command on one node.
struct Attempt<'a> {
    /// The command's position among those that were sent together.
    index: usize,
    command: &'a Cmd,
    /// Whether `ASKING` must come first, because the node is importing the key's slot.
    asking: bool,
}

impl ClusterClient {
    pub fn new(shared: Arc<SharedState>) -> Self {
        Self { shared, connections: Mutex::default() }
    }

    /// Runs each command where its key is, and returns the replies in the same order. Only a
    /// command that was redirected is sent again.
    pub async fn send(
        &self,
        cluster: &Cluster,
        commands: &[(&str, Cmd)],
    ) -> Result<Vec<Value>, Failure> {
        self.connections.lock().retain(|address, _| cluster.has_master(address));
        let mut pending: BTreeMap<Address, Vec<Attempt>> = BTreeMap::new();
        for (index, (key, command)) in commands.iter().enumerate() {
            let owner = cluster.owner_address(key).await?;
            pending.entry(owner).or_default().push(Attempt { index, command, asking: false });
        }

        let mut replies = vec![Value::Nil; commands.len()];
        let mut is_migrating = false;
        for _ in 0..=MAX_REDIRECTS {
            if is_migrating {
                sleep(MIGRATION_WAIT).await;
                is_migrating = false;
            }
            let round = std::mem::take(&mut pending);
            let sends = round.iter().map(|(node, attempts)| self.send_to(node, attempts));
            let results = join_all(sends).await;
            for ((node, attempts), result) in round.into_iter().zip(results) {
                for (attempt, reply) in attempts.into_iter().zip(result?) {
                    match reply.extract_error() {
                        Ok(reply) => replies[attempt.index] = reply,
                        Err(error) if error.code() == Some("TRYAGAIN") => {
                            is_migrating = true;
                            pending.entry(node.clone()).or_default().push(attempt);
                        }
                        Err(error) => {
                            let (target, asking) = self.redirect(error, &node)?;
                            pending.entry(target).or_default().push(Attempt { asking, ..attempt });
                        }
                    }
                }
            }
            if pending.is_empty() {
                return Ok(replies);
            }
        }
        let cause =
            if is_migrating { "the slot is being moved; try again" } else { OWNERS_DISAGREE };
        Err(Failure::other(cause))
    }

    /// Closes the connections, of which one may be stuck.
    pub fn disconnect(&self) {
        self.connections.lock().clear();
    }

    /// Returns where a redirect leads, and whether `ASKING` must come first. Other errors fail.
    fn redirect(&self, error: RedisError, from: &Address) -> Result<(Address, bool), Failure> {
        let target = error.redirect_node().and_then(|(to, _)| Address::from_redirect(to, from));
        let Some(target) = target else { return Err(error.into()) };
        let asking = error.code() == Some("ASK");
        if !asking {
            self.shared.request_topology_refresh();
        }
        Ok((target, asking))
    }

    async fn send_to(
        &self,
        node: &Address,
        attempts: &[Attempt<'_>],
    ) -> Result<Vec<Value>, Failure> {
        let open = self.connections.lock().get(node).cloned();
        if let Some(mut connection) = open {
            match exchange(&mut connection, attempts).await {
                // The node may have closed the connection while it was idle.
                Err(error) if error.is_connection_dropped() => {}
                result => return Ok(result?),
            }
        }
        let settings = &self.shared.settings;
        let mut connection = settings.connect(settings.tcp_address(node)).await?;
        self.connections.lock().insert(node.clone(), connection.clone());
        Ok(exchange(&mut connection, attempts).await?)
    }
}

/// Makes one round trip, and returns a reply or an error for each attempt.
async fn exchange(
    connection: &mut MultiplexedConnection,
    attempts: &[Attempt<'_>],
) -> Result<Vec<Value>, RedisError> {
    let mut commands = Vec::new();
    for attempt in attempts {
        if attempt.asking {
            commands.push(cmd("ASKING"));
        }
        commands.push(attempt.command.clone());
    }
    let mut replies = send_all(connection, commands).await?.into_iter();
    let reply_to = |attempt: &Attempt| replies.nth(usize::from(attempt.asking)).unwrap_or_default();
    Ok(attempts.iter().map(reply_to).collect())
}
