//! Admin records in Redis. They are one hash, and each write is also added to a capped stream, the
//! feed, which replicas follow.

use std::sync::{Arc, Once};

use redis::{FromRedisValue, ToRedisArgs, cmd};

use super::client::AdminClient;
use super::{READ_SCRIPT, database_zero};
use crate::store::records::{Changes, Cursor, FEED_LENGTH, Write};
use crate::store::redis::client::Failure;
use crate::store::redis::shared_state::Layout;

const WRITE_SCRIPT: &str = include_str!("write.lua");
/// A page this large holds Redis for some milliseconds, and 100,000 records take 20 round trips.
const RECORDS_PER_PAGE: usize = 5000;
/// This is the cursor of a reader that found the feed empty. No entry of a stream has this id.
const EMPTY_FEED: &str = "0-0";

/// Writes admin records, and reads what has changed.
pub struct AdminRecords {
    client: Arc<AdminClient>,
    hash_key: String,
    feed_key: String,
    database_zero_check: Once,
}

/// A stream entry's id, and its one name and value.
type FeedEntry = (String, (String, String));

impl AdminRecords {
    pub fn new(client: Arc<AdminClient>) -> Self {
        let hash_key = client.shared.admin_key("records");
        let feed_key = client.shared.admin_key("feed");
        Self { client, hash_key, feed_key, database_zero_check: Once::new() }
    }

    pub async fn write(&self, Write { name, value, only_if }: Write) -> Result<bool, Failure> {
        let arguments = (name, value.unwrap_or_default(), only_if.unwrap_or_default(), FEED_LENGTH);
        self.eval(WRITE_SCRIPT, arguments).await
    }

    /// While nothing changes, this costs Redis two commands: a script, and the one read in it.
    pub async fn changes(&self, since: &Cursor) -> Result<Changes, Failure> {
        let mut changes = Changes { cursor: since.clone(), ..Changes::default() };
        if self.follow_feed(&mut changes).await? {
            return Ok(changes);
        }
        // A cursor that is gone from the feed was trimmed away, or lost in a restart or failover.
        let all = self.read_all().await?;
        if all.records.is_empty() {
            self.check_database_zero();
        }
        Ok(all)
    }

    /// The check runs once and in the background, since it may have to scan a large database.
    fn check_database_zero(&self) {
        let shared = &self.client.shared;
        if shared.layout() == Layout::Cluster && shared.settings.location.database != 0 {
            self.database_zero_check.call_once(|| {
                tokio::spawn(database_zero::warn_of_records(self.client.clone()));
            });
        }
    }

    async fn read_all(&self) -> Result<Changes, Failure> {
        let newest: Vec<FeedEntry> =
            self.eval(READ_SCRIPT, ("XREVRANGE", &self.feed_key, "+", "-", "COUNT", 1)).await?;
        let newest_id = newest.into_iter().next().map_or(EMPTY_FEED.into(), |(id, _)| id);
        let cursor = Cursor(Some(newest_id));
        let mut changes = Changes { complete: true, records: Vec::new(), cursor };
        let mut scan_cursor = 0_u64;
        loop {
            let scan = ("HSCAN", &self.hash_key, scan_cursor, "COUNT", RECORDS_PER_PAGE);
            let (next, records): (u64, Vec<(String, String)>) =
                self.eval(READ_SCRIPT, scan).await?;
            changes.records.extend(records.into_iter().map(|(name, value)| (name, Some(value))));
            if next == 0 {
                break;
            }
            scan_cursor = next;
        }
        // This adds what changed during the scan. If even that is gone, the next call starts over.
        self.follow_feed(&mut changes).await?;
        Ok(changes)
    }

    /// Adds what the feed holds after the cursor, and returns whether the cursor was in the feed.
    async fn follow_feed(&self, changes: &mut Changes) -> Result<bool, Failure> {
        while let Some(last_id) = &changes.cursor.0 {
            let range = ("XRANGE", &self.feed_key, last_id, "+", "COUNT", RECORDS_PER_PAGE);
            let page: Vec<FeedEntry> = self.eval(READ_SCRIPT, range).await?;
            if last_id == EMPTY_FEED {
                return Ok(page.is_empty());
            }
            let is_last_page = page.len() < RECORDS_PER_PAGE;
            let mut entries = page.into_iter();
            if entries.next().is_none_or(|(id, _)| id != *last_id) {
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

    /// Runs a script whose keys are the hash and the feed.
    async fn eval<T: FromRedisValue + Default>(
        &self,
        script: &str,
        arguments: impl ToRedisArgs,
    ) -> Result<T, Failure> {
        let command =
            cmd("EVAL").arg((script, 2, &self.hash_key, &self.feed_key, arguments)).clone();
        Ok(self.client.query(vec![command]).await?.pop().unwrap_or_default())
    }
}
