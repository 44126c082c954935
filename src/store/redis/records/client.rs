//! Sends admin commands to the node that has their key, on any topology.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ConnectionAddr, FromRedisValue, RedisError, Value, cmd};

use super::cluster_client::ClusterClient;
use crate::store::redis::client::{Failure, send_all};
use crate::store::redis::shared_state::SharedState;
use crate::store::redis::topology::{Route, Router};

/// The connections for admin work. They share the router, and so the slot map, with decisions.
pub struct AdminClient {
    pub(super) shared: Arc<SharedState>,
    pub(super) router: Arc<Router>,
    connection: Mutex<Option<(Destination, MultiplexedConnection)>>,
    cluster_client: ClusterClient,
}

/// What a connection was opened for. It includes [`SharedState::connection_count`], so that admin
/// work moves when decisions do. A master that was replaced behind one name still answers reads.
type Destination = (ConnectionAddr, u64);

impl AdminClient {
    pub fn new(shared: Arc<SharedState>, router: Arc<Router>) -> Self {
        let cluster_client = ClusterClient::new(shared.clone());
        Self { shared, router, connection: Mutex::new(None), cluster_client }
    }

    /// Deletes these keys, which include the prefix.
    pub async fn delete(&self, keys: &[String]) -> Result<(), Failure> {
        let unlinks: Vec<_> =
            keys.iter().map(|key| (key.as_str(), cmd("UNLINK").arg(key).clone())).collect();
        self.send(&unlinks).await?;
        Ok(())
    }

    /// Runs commands whose keys all come from [`SharedState::admin_key`], and decodes each reply.
    pub(super) async fn query<T: FromRedisValue>(
        &self,
        commands: Vec<Cmd>,
    ) -> Result<Vec<T>, Failure> {
        let key = self.shared.admin_key("records");
        let commands: Vec<_> = commands.into_iter().map(|command| (&*key, command)).collect();
        let mut decoded = Vec::with_capacity(commands.len());
        for reply in self.send(&commands).await? {
            decoded.push(T::from_redis_value(reply).map_err(RedisError::from)?);
        }
        Ok(decoded)
    }

    /// Each command comes with a key in its slot. This fails if any of the commands does.
    pub(super) async fn send(&self, commands: &[(&str, Cmd)]) -> Result<Vec<Value>, Failure> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let send = async {
            match self.router.route() {
                Route::Endpoint(endpoint) => self.send_to(endpoint.address()?, commands).await,
                Route::Cluster(cluster) => self.cluster_client.send(cluster, commands).await,
            }
        };
        let result = self.shared.settings.with_timeout(send).await;
        if result.is_err() {
            *self.connection.lock() = None;
            self.cluster_client.disconnect();
        }
        result
    }

    async fn send_to(
        &self,
        master: ConnectionAddr,
        commands: &[(&str, Cmd)],
    ) -> Result<Vec<Value>, Failure> {
        let mut connection = self.connection(master).await?;
        // When a connection fails, a pipeline loses the cause, such as a TLS alert.
        if let [(_, command)] = commands {
            return Ok(vec![command.query_async(&mut connection).await?]);
        }
        let commands: Vec<Cmd> = commands.iter().map(|(_, command)| command.clone()).collect();
        let replies = send_all(&mut connection, commands).await?;
        Ok(replies.into_iter().map(Value::extract_error).collect::<Result<_, _>>()?)
    }

    async fn connection(&self, master: ConnectionAddr) -> Result<MultiplexedConnection, Failure> {
        let destination = (master.clone(), self.shared.connection_count.load(Relaxed));
        if let Some((opened_for, connection)) = &*self.connection.lock()
            && *opened_for == destination
        {
            return Ok(connection.clone());
        }
        let connection = self.shared.settings.connect(master).await?;
        *self.connection.lock() = Some((destination, connection.clone()));
        Ok(connection)
    }
}
