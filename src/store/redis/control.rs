//! Admin work in Redis. It has a connection of its own, so that no decision waits behind it.
//!
//! Records are one hash. Each write is also added to a capped stream, which replicas follow.

use std::sync::Arc;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::cluster_async::ClusterConnection;
use redis::{Cmd, ConnectionAddr, FromRedisValue, cmd};

use super::connect::RedisSettings;
use super::failure::Failure;
use super::link::Whereabouts;
use super::url::Topology;
use crate::store::Selector;
use crate::store::records::{Changes, Cursor, FEED_LENGTH, Write};

/// How much one command covers, so that none holds Redis for long.
const PAGE: usize = 500;

/// KEYS: the hash and the stream. ARGV: name, value, the value that it must have, and the stream's
/// length. Empty text is none. The stream comes first because a full Redis refuses it, and would
/// not refuse a deletion.
const WRITE: &str = "
local name, value, only_if = ARGV[1], ARGV[2], ARGV[3]
local old = redis.call('HGET', KEYS[1], name)
if (only_if ~= '' and old ~= only_if) or (value == '' and not old) then return 0 end
redis.call('XADD', KEYS[2], 'MAXLEN', '~', ARGV[4], '*', name, value)
if value == '' then redis.call('HDEL', KEYS[1], name) else redis.call('HSET', KEYS[1], name, value) end
return old and 1 or 0";

pub struct Control {
    settings: Arc<RedisSettings>,
    /// `None` on a cluster.
    whereabouts: Option<Whereabouts>,
    /// With the address that it was made for.
    connection: Mutex<Option<(Option<ConnectionAddr>, Connection)>>,
    /// The braces put these two in one cluster slot.
    hash: String,
    feed: String,
}

#[derive(Clone)]
enum Connection {
    One(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// A stream entry's id, and its one name and value.
type FeedEntry = (String, (String, String));

impl Control {
    pub fn new(settings: Arc<RedisSettings>, whereabouts: Option<Whereabouts>) -> Self {
        let key = |name| format!("{}{{admin}}:{name}", super::versioned(&settings.key_prefix));
        Self {
            hash: key("records"),
            feed: key("feed"),
            settings,
            whereabouts,
            connection: Mutex::new(None),
        }
    }

    pub async fn write(&self, Write { name, value, only_if }: Write) -> Result<bool, Failure> {
        let arguments = (
            &self.hash,
            &self.feed,
            name,
            value.unwrap_or_default(),
            only_if.unwrap_or_default(),
            FEED_LENGTH,
        );
        self.query(cmd("EVAL").arg(WRITE).arg(2).arg(arguments)).await
    }

    pub async fn changes(&self, since: &Cursor) -> Result<Changes, Failure> {
        let mut changes = Changes { cursor: since.clone(), ..Changes::default() };
        // A cursor that is gone from the feed was trimmed away, or lost in a restart or failover.
        if !self.follow(&mut changes).await? {
            let newest: Vec<FeedEntry> =
                self.query(cmd("XREVRANGE").arg((&self.feed, "+", "-", "COUNT", 1))).await?;
            changes = Changes {
                complete: true,
                records: Vec::new(),
                cursor: Cursor(newest.into_iter().next().map(|(id, _)| id)),
            };
            let mut page = 0_u64;
            loop {
                let (next, records): (u64, Vec<(String, String)>) =
                    self.query(cmd("HSCAN").arg((&self.hash, page, "COUNT", PAGE))).await?;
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
                self.query(cmd("XRANGE").arg((&self.feed, last, "+", "COUNT", PAGE))).await?;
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

    /// Deletes the selected counters on one master, a page at a time.
    pub async fn clear(&self, master: ConnectionAddr, selector: &Selector) -> Result<(), Failure> {
        let prefix = super::versioned(&self.settings.key_prefix);
        let literal: String = prefix
            .chars()
            .flat_map(|c| r"*?[]\".contains(c).then_some('\\').into_iter().chain([c]))
            .collect();
        let pattern = literal + &selector.glob();
        let mut connection = self.settings.connect(master).await?;
        let mut page = 0_u64;
        loop {
            let scan = cmd("SCAN").arg((page, "MATCH", &pattern, "COUNT", PAGE)).clone();
            let (next, mut keys): (u64, Vec<Vec<u8>>) =
                self.patiently(async { Ok(scan.query_async(&mut connection).await?) }).await?;
            keys.retain(|key| {
                str::from_utf8(key)
                    .ok()
                    .and_then(|key| key.strip_prefix(&prefix))
                    .is_some_and(|key| selector.matches(key))
            });
            if !keys.is_empty() {
                self.query::<usize>(cmd("UNLINK").arg(keys)).await?;
            }
            page = next;
            if page == 0 {
                return Ok(());
            }
        }
    }

    /// Where the one master is, or `None` on a cluster.
    pub fn master(&self) -> Result<Option<ConnectionAddr>, Failure> {
        self.whereabouts.as_ref().map(|whereabouts| whereabouts.borrow().clone()).transpose()
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Failure> {
        let result = self
            .patiently(async {
                Ok(match self.connection().await? {
                    Connection::One(mut connection) => command.query_async(&mut connection).await?,
                    Connection::Cluster(mut connection) => {
                        command.query_async(&mut connection).await?
                    }
                })
            })
            .await;
        result.inspect_err(|_| *self.connection.lock() = None)
    }

    async fn connection(&self) -> Result<Connection, Failure> {
        let address = self.master()?;
        if let Some((_, connection)) =
            self.connection.lock().as_ref().filter(|(made_for, _)| *made_for == address)
        {
            return Ok(connection.clone());
        }
        let connection = match (&address, &self.settings.location.topology) {
            (Some(address), _) => Connection::One(self.settings.connect(address.clone()).await?),
            (None, Topology::Cluster(seeds)) => Connection::Cluster(
                self.settings.cluster_client(seeds)?.get_async_connection().await?,
            ),
            (None, _) => return Err(Failure::Silent),
        };
        *self.connection.lock() = Some((address, connection.clone()));
        Ok(connection)
    }

    async fn patiently<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::time::timeout(self.settings.patience(), work).await.unwrap_or(Err(Failure::Silent))
    }
}
