//! Stores the last good versions of config documents, which one replica leaves for the next.
//!
//! They are not admin records, since every replica reads all of those. They are one hash, which
//! has no lifetime, so that a `volatile-*` policy never evicts it.
//!
//! | Field | Value |
//! | --- | --- |
//! | `manifest/ID` | What one replica has in force. |
//! | `seen/ID` | When that replica was last heard, in Unix milliseconds. |
//! | `record/DIGEST` | The text of one set of documents. |
//! | `written/DIGEST` | When that record was last written. |
//!
//! Version 1 has one key for each set, which holds the record of whoever wrote last. Earlier
//! releases know only those keys, so they are written and read too.

use std::collections::HashMap;
use std::sync::Arc;

use redis::{Cmd, ToRedisArgs, cmd};

use super::PAGE_SIZE;
use super::client::AdminClient;
use crate::policy::short_hash;
use crate::store::StoreError;

/// A key of version 1 expires after this long, unless a replica renews it.
const V1_LIFETIME_SECONDS: u64 = 30 * 86_400;
/// One round trip carries this many values, each of which may be megabytes.
const VALUES_PER_PAGE: usize = 32;

/// Reads and writes manifests and records, without knowing what is in them.
pub struct LastGoodStore {
    client: Arc<AdminClient>,
    hash_key: String,
}

impl LastGoodStore {
    pub(in crate::store::redis) fn new(client: Arc<AdminClient>) -> Self {
        Self { hash_key: client.shared.admin_key("last-good"), client }
    }

    /// Renews a heartbeat, and returns whether Redis still had it.
    pub async fn beat(&self, id: &str, now_ms: u64) -> Result<bool, StoreError> {
        let beat = self.command("HSET", (format!("seen/{id}"), now_ms));
        Ok(self.client.query::<u64>(vec![beat]).await? == [0])
    }

    /// Returns when each manifest's writer was last heard.
    pub async fn heartbeats(&self) -> Result<HashMap<String, u64>, StoreError> {
        self.times("seen").await
    }

    pub async fn manifests(&self, ids: &[String]) -> Result<HashMap<String, Vec<u8>>, StoreError> {
        self.values("manifest", ids).await
    }

    pub async fn write_manifest(
        &self,
        id: &str,
        json: &[u8],
        now_ms: u64,
        replaces: Option<&str>,
    ) -> Result<(), StoreError> {
        let fields = (format!("manifest/{id}"), json, format!("seen/{id}"), now_ms);
        self.client.query::<()>(vec![self.command("HSET", fields)]).await?;
        self.remove_manifests(replaces.map(String::from).as_slice()).await
    }

    pub async fn remove_manifests(&self, ids: &[String]) -> Result<(), StoreError> {
        self.remove(["manifest", "seen"], ids).await
    }

    /// Returns when each record was last written.
    pub async fn record_times(&self) -> Result<HashMap<String, u64>, StoreError> {
        self.times("written").await
    }

    pub async fn records(
        &self,
        digests: &[String],
    ) -> Result<HashMap<String, Vec<u8>>, StoreError> {
        self.values("record", digests).await
    }

    /// Each record comes as its set's name, its digest and its text.
    pub async fn write_records(
        &self,
        records: &[(Arc<str>, String, Vec<u8>)],
        now_ms: u64,
    ) -> Result<(), StoreError> {
        for page in records.chunks(VALUES_PER_PAGE) {
            let mut writes = Vec::new();
            for (name, digest, json) in page {
                let json = &json[..];
                let fields =
                    (format!("record/{digest}"), json, format!("written/{digest}"), now_ms);
                writes.push(self.command("HSET", fields));
                writes.push(
                    cmd("SET").arg((self.v1_key(name), json, "EX", V1_LIFETIME_SECONDS)).clone(),
                );
            }
            self.client.query::<()>(writes).await?;
        }
        Ok(())
    }

    pub async fn remove_records(&self, digests: &[String]) -> Result<(), StoreError> {
        self.remove(["record", "written"], digests).await
    }

    /// Returns a set's record of version 1, and its age in milliseconds if this user may ask.
    pub async fn read_v1(&self, name: &str) -> Result<Option<(Vec<u8>, Option<u64>)>, StoreError> {
        let ask = |command| vec![cmd(command).arg(self.v1_key(name)).clone()];
        let mut values: Vec<(Option<Vec<u8>>,)> = self.client.query(ask("MGET")).await?;
        let Some((Some(json),)) = values.pop() else { return Ok(None) };
        let time_left = self.client.query::<i64>(ask("PTTL")).await.unwrap_or_default().pop();
        let time_left = time_left.and_then(|left| u64::try_from(left).ok());
        Ok(Some((json, time_left.map(|left| (V1_LIFETIME_SECONDS * 1000).saturating_sub(left)))))
    }

    pub async fn remove_v1(&self, names: &[Arc<str>]) -> Result<(), StoreError> {
        for page in names.chunks(PAGE_SIZE) {
            let keys: Vec<_> = page.iter().map(|name| self.v1_key(name)).collect();
            self.client.delete(&keys).await?;
        }
        Ok(())
    }

    async fn times(&self, kind: &str) -> Result<HashMap<String, u64>, StoreError> {
        let mut times = HashMap::new();
        let mut cursor = 0;
        loop {
            let scan =
                self.command("HSCAN", (cursor, "MATCH", format!("{kind}/*"), "COUNT", PAGE_SIZE));
            let mut pages: Vec<(u64, Vec<(String, String)>)> =
                self.client.query(vec![scan]).await?;
            let (next, fields) = pages.pop().unwrap_or_default();
            for (field, time) in fields {
                let (_, name) = field.split_once('/').unwrap_or_default();
                times.insert(name.into(), time.parse().unwrap_or(0));
            }
            if next == 0 {
                return Ok(times);
            }
            cursor = next;
        }
    }

    /// Leaves out the names that have no value.
    async fn values(
        &self,
        kind: &str,
        names: &[String],
    ) -> Result<HashMap<String, Vec<u8>>, StoreError> {
        let mut found = HashMap::new();
        for page in names.chunks(VALUES_PER_PAGE) {
            let reads = page.iter().map(|name| self.command("HGET", format!("{kind}/{name}")));
            let values: Vec<Option<Vec<u8>>> = self.client.query(reads.collect()).await?;
            found.extend(
                page.iter().zip(values).filter_map(|(name, value)| Some((name.clone(), value?))),
            );
        }
        Ok(found)
    }

    async fn remove(&self, kinds: [&str; 2], names: &[String]) -> Result<(), StoreError> {
        for page in names.chunks(PAGE_SIZE) {
            let fields = page.iter().flat_map(|name| kinds.map(|kind| format!("{kind}/{name}")));
            self.client.query::<()>(vec![self.command("HDEL", fields.collect::<Vec<_>>())]).await?;
        }
        Ok(())
    }

    fn command(&self, name: &str, arguments: impl ToRedisArgs) -> Cmd {
        cmd(name).arg(&self.hash_key).arg(arguments).clone()
    }

    fn v1_key(&self, name: &str) -> String {
        self.client.shared.admin_key(&format!("config:{}", short_hash(name, 16)))
    }
}
