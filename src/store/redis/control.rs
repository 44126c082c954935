//! Admin work in Redis. It has a connection of its own, so that no decision waits behind it.
//!
//! Records are one hash. Each write is also added to a capped stream, which replicas follow.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ConnectionAddr, FromRedisValue, Pipeline, ToRedisArgs, Value, cmd};

use super::cluster::Cluster;
use super::cluster_admin::ClusterAdmin;
use super::failure::Failure;
use super::link::Whereabouts;
use super::scan::Scan;
use super::site::{Layout, Site};
use super::survey;
use crate::store::Selector;
use crate::store::records::{Changes, Cursor, FEED_LENGTH, Write};

/// How much one command covers, so that none holds Redis for long.
const PAGE: usize = 500;
const READ: &str = include_str!("read.lua");
const WRITE: &str = include_str!("write.lua");

pub struct Control {
    site: Arc<Site>,
    /// `None` for a cluster's URL.
    whereabouts: Option<Whereabouts>,
    connection: Mutex<Option<(Destination, MultiplexedConnection)>>,
    /// Decisions share this, so both go by one map of the slots.
    cluster: Arc<OnceLock<Arc<Cluster>>>,
    cluster_admin: ClusterAdmin,
    hash: String,
    feed: String,
}

/// What a connection was made for. It has the count of [`Site::connections`], so that admin work
/// moves when decisions do. A master that was replaced behind one name still answers reads.
type Destination = (ConnectionAddr, u64);

/// A stream entry's id, and its one name and value.
type FeedEntry = (String, (String, String));

impl Control {
    pub fn new(
        site: Arc<Site>,
        whereabouts: Option<Whereabouts>,
        cluster: Arc<OnceLock<Arc<Cluster>>>,
    ) -> Self {
        Self {
            hash: site.admin_key("records"),
            feed: site.admin_key("feed"),
            cluster,
            cluster_admin: ClusterAdmin::new(site.clone()),
            site,
            whereabouts,
            connection: Mutex::new(None),
        }
    }

    pub async fn write(&self, Write { name, value, only_if }: Write) -> Result<bool, Failure> {
        self.run(WRITE, (name, value.unwrap_or_default(), only_if.unwrap_or_default(), FEED_LENGTH))
            .await
    }

    pub async fn changes(&self, since: &Cursor) -> Result<Changes, Failure> {
        let mut changes = Changes { cursor: since.clone(), ..Changes::default() };
        // A cursor that is gone from the feed was trimmed away, or lost in a restart or failover.
        if !self.follow(&mut changes).await? {
            let newest: Vec<FeedEntry> =
                self.run(READ, ("XREVRANGE", &self.feed, "+", "-", "COUNT", 1)).await?;
            changes = Changes {
                complete: true,
                records: Vec::new(),
                cursor: Cursor(newest.into_iter().next().map(|(id, _)| id)),
            };
            let mut page = 0_u64;
            loop {
                let (next, records): (u64, Vec<(String, String)>) =
                    self.run(READ, ("HSCAN", &self.hash, page, "COUNT", PAGE)).await?;
                changes
                    .records
                    .extend(records.into_iter().map(|(name, value)| (name, Some(value))));
                page = next;
                if page == 0 {
                    break;
                }
            }
            // What changed during the scan. If even that is gone, the next call starts over.
            self.follow(&mut changes).await?;
        }
        Ok(changes)
    }

    /// Adds what the feed holds after the cursor, and says whether the cursor was in it.
    async fn follow(&self, changes: &mut Changes) -> Result<bool, Failure> {
        while let Some(last) = &changes.cursor.0 {
            let page: Vec<FeedEntry> =
                self.run(READ, ("XRANGE", &self.feed, last, "+", "COUNT", PAGE)).await?;
            let (is_last_page, mut entries) = (page.len() < PAGE, page.into_iter());
            if entries.next().is_none_or(|(id, _)| id != *last) {
                break;
            }
            for (id, (name, value)) in entries {
                changes.records.push((name, Some(value).filter(|value| !value.is_empty())));
                changes.cursor = Cursor(Some(id));
            }
            if is_last_page {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Deletes the selected counters on one master.
    pub async fn clear(&self, master: ConnectionAddr, selector: &Selector) -> Result<(), Failure> {
        let mut scan = Scan::start(&self.site, master, selector).await?;
        while let Some(keys) = scan.next().await? {
            if !keys.is_empty() {
                self.delete(&keys).await?;
            }
        }
        Ok(())
    }

    pub async fn delete(&self, keys: &[String]) -> Result<(), Failure> {
        let unlinks: Vec<_> =
            keys.iter().map(|key| (key.as_str(), cmd("UNLINK").arg(key).clone())).collect();
        self.send(&unlinks).await.map(drop)
    }

    /// All of its keys must come from [`Site::admin_key`].
    pub async fn pipeline<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, Failure> {
        let commands: Vec<_> =
            commands.cmd_iter().map(|command| (self.hash.as_str(), command.clone())).collect();
        decode(Value::Array(self.send(&commands).await?))
    }

    /// Where the one master is, or `None` on a cluster.
    pub fn master(&self) -> Result<Option<ConnectionAddr>, Failure> {
        let whereabouts =
            self.whereabouts.as_ref().filter(|_| self.site.layout() != Layout::Cluster);
        whereabouts.map(|whereabouts| whereabouts.borrow().clone()).transpose()
    }

    /// Runs a script on the records.
    async fn run<T: FromRedisValue>(
        &self,
        script: &str,
        arguments: impl ToRedisArgs,
    ) -> Result<T, Failure> {
        let command: Cmd = cmd("EVAL").arg((script, 2, &self.hash, &self.feed, arguments)).clone();
        decode(self.send(&[(self.hash.as_str(), command)]).await?.pop().unwrap_or_default())
    }

    /// Each command comes with a key in its slot. It fails if any of the commands does.
    async fn send(&self, commands: &[(&str, Cmd)]) -> Result<Vec<Value>, Failure> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let send = async {
            match self.master()? {
                Some(master) => self.send_to(master, commands).await,
                None => {
                    let cluster = self.cluster.get_or_init(|| Cluster::start(self.site.clone()));
                    self.cluster_admin.send(cluster, commands).await
                }
            }
        };
        self.site.settings.patiently(send).await.inspect_err(|_| {
            *self.connection.lock() = None;
            self.cluster_admin.disconnect();
        })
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
        let replies = survey::each(&mut connection, commands.into_iter()).await?;
        Ok(replies.into_iter().map(Value::extract_error).collect::<Result<_, _>>()?)
    }

    async fn connection(&self, master: ConnectionAddr) -> Result<MultiplexedConnection, Failure> {
        let wanted = (master.clone(), self.site.connections.load(Relaxed));
        if let Some((_, connection)) =
            self.connection.lock().as_ref().filter(|(made_for, _)| *made_for == wanted)
        {
            return Ok(connection.clone());
        }
        let connection = self.site.settings.connect(master).await?;
        *self.connection.lock() = Some((wanted, connection.clone()));
        Ok(connection)
    }
}

fn decode<T: FromRedisValue>(reply: Value) -> Result<T, Failure> {
    T::from_redis_value(reply).map_err(|error| redis::RedisError::from(error).into())
}
