//! Admin work in Redis. It has a connection of its own, so that no decision waits behind it.
//!
//! Records are one hash. Each write is also added to a capped stream, which replicas follow.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::cluster_async::ClusterConnection;
use redis::{Cmd, ConnectionAddr, FromRedisValue, Pipeline, ToRedisArgs, cmd};

use super::failure::Failure;
use super::link::Whereabouts;
use super::scan::Scan;
use super::site::{Layout, Site};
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
    connection: Mutex<Option<(Destination, Connection)>>,
    hash: String,
    feed: String,
}

/// What a connection was made for.
#[derive(PartialEq)]
enum Destination {
    /// With the count of [`Site::connections`], so that admin work moves when decisions do. A master
    /// that was replaced behind one name still answers reads.
    One(ConnectionAddr, u64),
    Cluster,
}

#[derive(Clone)]
enum Connection {
    One(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// A stream entry's id, and its one name and value.
type FeedEntry = (String, (String, String));

impl Control {
    pub fn new(site: Arc<Site>, whereabouts: Option<Whereabouts>) -> Self {
        Self {
            hash: site.admin_key("records"),
            feed: site.admin_key("feed"),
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
        self.with_connection(|connection| async move {
            match connection {
                // It splits the command by slot.
                Connection::Cluster(mut cluster) => {
                    cmd("UNLINK").arg(keys).exec_async(&mut cluster).await
                }
                Connection::One(mut one) => {
                    let mut each = Pipeline::new();
                    keys.iter().for_each(|key| _ = each.cmd("UNLINK").arg(key));
                    each.exec_async(&mut one).await
                }
            }
        })
        .await
    }

    /// On a cluster, all of its keys must be in one slot.
    pub async fn pipeline<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, Failure> {
        self.with_connection(|connection| async move {
            match connection {
                Connection::One(mut one) => commands.query_async(&mut one).await,
                Connection::Cluster(mut cluster) => commands.query_async(&mut cluster).await,
            }
        })
        .await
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
        self.with_connection(|connection| async move {
            match connection {
                Connection::One(mut one) => command.query_async(&mut one).await,
                Connection::Cluster(mut cluster) => command.query_async(&mut cluster).await,
            }
        })
        .await
    }

    async fn with_connection<T, F: Future<Output = redis::RedisResult<T>>>(
        &self,
        work: impl FnOnce(Connection) -> F,
    ) -> Result<T, Failure> {
        let work = async { Ok(work(self.connection().await?).await?) };
        self.site.settings.patiently(work).await.inspect_err(|_| *self.connection.lock() = None)
    }

    async fn connection(&self) -> Result<Connection, Failure> {
        let Site { settings, connections, .. } = &*self.site;
        let wanted = match self.master()? {
            Some(address) => Destination::One(address, connections.load(Relaxed)),
            None => Destination::Cluster,
        };
        if let Some((_, connection)) =
            self.connection.lock().as_ref().filter(|(made_for, _)| *made_for == wanted)
        {
            return Ok(connection.clone());
        }
        let connection = match &wanted {
            Destination::One(address, _) => {
                Connection::One(settings.connect(address.clone()).await?)
            }
            Destination::Cluster => Connection::Cluster(
                settings.cluster_client(self.site.seeds())?.get_async_connection().await?,
            ),
        };
        *self.connection.lock() = Some((wanted, connection.clone()));
        Ok(connection)
    }
}
