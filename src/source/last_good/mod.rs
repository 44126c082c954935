//! Keeps what is in force in Redis, so that a replica that starts while a document is rejected has
//! the same last good version as the others.
//!
//! Each replica stores a manifest of what it has in force, and renews a heartbeat beside it.
//!
//! - This file stores this replica's manifest, and prunes those of replicas that are long gone.
//! - `record` is the stored text of one set, and `manifest` lists a replica's records.
//! - `fetch` reads the others' manifests when a version is missing, and `choice` picks among them.

mod choice;
mod fetch;
mod manifest;
mod record;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use manifest::{Manifest, Peer, SetEntry, rejected_digest};
use record::{digest, encode};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::catalog::{InForce, Version};
use super::publisher::Publisher;
use crate::store::redis::LastGoodStore;
use crate::store::{Clock, RedisStore, StoreError};

/// A heartbeat is one command.
const HEARTBEAT: Duration = Duration::from_secs(2);
/// Records are written again this often, long before the copies for earlier releases expire.
const REFRESH: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_secs(1);
/// This leaves time to wait for the other replicas' next heartbeats.
const START_WAIT: Duration = Duration::from_secs(6);

/// Pruning spares whatever was written or heard within this many milliseconds.
const PRUNE_GRACE_MS: u64 = 600_000;
const MANIFEST_LIFETIME_MS: u64 = 30 * 86_400_000;
/// Of the replicas that are gone, this many of the latest keep their manifests.
const MAX_GONE: usize = 100;

struct Synchronizer {
    publisher: Arc<Publisher>,
    store: LastGoodStore,
    clock: Arc<Clock>,
    /// The versions that each set had in force when it was last written. Nothing is written for a set until
    /// what it lacks has been looked for.
    stored: HashMap<Arc<str>, Vec<Version>>,
    manifest: Manifest,
    /// The id under which `manifest` is stored. Each manifest has a new one, so that a heartbeat
    /// notices when a failover has brought back an older manifest.
    id: Option<String>,
    /// When everything was last written. It is `None` if Redis may have lost it since.
    refreshed: Option<Instant>,
}

/// Returns once what the files lack has been looked for, or Redis has had its time.
pub async fn share_last_good(publisher: Arc<Publisher>, redis: Arc<RedisStore>, roots: &[PathBuf]) {
    let mut changes = publisher.subscribe();
    let mut synchronizer = Synchronizer {
        publisher,
        store: redis.last_good(),
        clock: redis.clock().clone(),
        stored: HashMap::new(),
        manifest: Manifest::of_this_process(redis.clock().now().0).serving(roots),
        id: None,
        refreshed: None,
    };
    let _ = timeout(START_WAIT, synchronizer.fetch_missing()).await;
    tokio::spawn(async move {
        let mut failures = 0_u64;
        let mut has_changed = true;
        loop {
            match synchronizer.step(has_changed).await {
                Ok(()) => {
                    failures = 0;
                    has_changed = timeout(HEARTBEAT, changes.changed()).await.is_ok();
                }
                Err(error) => {
                    failures += 1;
                    if failures == 10 {
                        warn!("cannot share last good versions with other replicas: {error}");
                    }
                    sleep(RETRY).await;
                    has_changed |= changes.has_changed().unwrap_or(false);
                }
            }
        }
    });
}

impl Synchronizer {
    async fn step(&mut self, has_changed: bool) -> Result<(), StoreError> {
        // Reading comes first, since it works while Redis is full.
        let remotes = self.publisher.remotes().cloned();
        let restoring: Vec<_> =
            remotes.filter(|remote| remote.is_restoring() && !remote.is_awaited()).collect();
        if has_changed || !restoring.is_empty() {
            let fetched = self.fetch_missing().await;
            // A replica must get ready even while Redis is away.
            for remote in restoring {
                remote.mark_restored();
            }
            fetched?;
        }
        self.beat().await?;
        let is_due = self.is_refresh_due();
        if has_changed || is_due {
            self.store_changed().await?;
        }
        if is_due {
            self.refreshed = Some(Instant::now());
            self.prune().await?;
        }
        Ok(())
    }

    fn now(&self) -> u64 {
        self.clock.now().0
    }

    fn is_refresh_due(&self) -> bool {
        self.refreshed.is_none_or(|refreshed| refreshed.elapsed() >= REFRESH)
    }

    async fn in_force(&self) -> Vec<InForce> {
        // The catalog is locked for as long as a load takes.
        let publisher = self.publisher.clone();
        spawn_blocking(move || publisher.in_force()).await.unwrap_or_default()
    }

    async fn beat(&mut self) -> Result<(), StoreError> {
        if let Some(id) = &self.id
            && !self.store.beat(id, self.now()).await?
        {
            self.refreshed = None;
        }
        Ok(())
    }

    /// Returns every replica whose manifest can be read, and this one too.
    async fn peers(&self) -> Result<Vec<Peer>, StoreError> {
        let heartbeats = self.store.heartbeats().await?;
        let ids: Vec<_> = heartbeats.keys().cloned().collect();
        let mut peers = Vec::new();
        for (id, json) in self.store.manifests(&ids).await? {
            if let Ok(manifest) = serde_json::from_slice(&json) {
                peers.push(Peer { seen: heartbeats[&id], manifest });
            }
        }
        Ok(peers)
    }

    /// Returns the record of each set that must be written, or `None` for one that has no record.
    async fn encode_changed(&self, sets: &[InForce]) -> Vec<(Arc<str>, Option<Vec<u8>>)> {
        let is_same =
            |(one, other): (&Version, &Version)| Arc::ptr_eq(&one.resource, &other.resource);
        let is_due = self.is_refresh_due();
        let mut changed = Vec::new();
        for set in sets.iter().filter(|set| !self.needs_fetch(set)) {
            let is_stored = self.stored.get(&set.name).is_some_and(|before| {
                before.len() == set.versions.len() && before.iter().zip(&set.versions).all(is_same)
            });
            if is_due || !is_stored {
                changed.push((set.name.clone(), set.versions.clone()));
            }
        }
        let encode_all = move || {
            changed
                .into_iter()
                .map(|(name, versions)| (name.clone(), encode(&name, &versions)))
                .collect()
        };
        spawn_blocking(encode_all).await.unwrap_or_default()
    }

    /// Writes the records that have changed, and then a manifest that lists them.
    async fn store_changed(&mut self) -> Result<(), StoreError> {
        // This is read first, so that a source which answers meanwhile is not taken to have no sets.
        let is_partial = self.publisher.policy().load().is_partial;
        let sets = self.in_force().await;
        let now = self.now();
        let mut entries = BTreeMap::new();
        for set in &sets {
            let key = digest(&*set.name);
            let before = self.manifest.sets.get(&key).cloned().unwrap_or_default();
            let (rejected, lacks_last_good) = (rejected_digest(set), set.lacks_last_good);
            entries.insert(key, SetEntry { rejected, lacks_last_good, ..before });
        }

        let mut records = Vec::new();
        let mut removed = Vec::new();
        for (name, json) in self.encode_changed(&sets).await {
            let entry = entries.entry(digest(&*name)).or_default();
            let record = json.as_ref().map(digest);
            let has_changed = entry.record != record;
            if has_changed {
                (entry.record, entry.since) = (record.clone(), now);
            }
            match record.zip(json) {
                Some((record, json)) => records.push((name, record, json)),
                None if has_changed => removed.push(name),
                None => {}
            }
        }
        let is_gone = |name: &&Arc<str>| !entries.contains_key(&digest(&***name));
        removed.extend(self.stored.keys().filter(is_gone).cloned());
        self.store.write_records(&records, now).await?;
        self.store.remove_v1(&removed).await?;

        let manifest = Manifest { is_partial, sets: entries, ..self.manifest.clone() };
        if manifest != self.manifest || self.is_refresh_due() {
            let id = format!("{:016x}", fastrand::u64(..));
            let json = serde_json::to_vec(&manifest).unwrap_or_default();
            self.store.write_manifest(&id, &json, self.now(), self.id.as_deref()).await?;
            (self.id, self.manifest) = (Some(id), manifest);
        }
        let written = sets.into_iter().filter(|set| !self.needs_fetch(set));
        self.stored = written.map(|set| (set.name, set.versions)).collect();
        Ok(())
    }

    /// Deletes the oldest manifests, and the records that no manifest lists. Nothing here has a
    /// lifetime in Redis, because a flood would evict it first.
    async fn prune(&self) -> Result<(), StoreError> {
        let age = |time: u64| self.now().saturating_sub(time);
        let mut gone = Vec::from_iter(self.store.heartbeats().await?);
        gone.retain(|(_, seen)| age(*seen) > PRUNE_GRACE_MS);
        gone.sort_by_key(|(_, seen)| age(*seen));
        let kept = gone.iter().take(MAX_GONE).filter(|(_, seen)| age(*seen) < MANIFEST_LIFETIME_MS);
        let expired: Vec<_> = gone[kept.count()..].iter().map(|(id, _)| id.clone()).collect();
        self.store.remove_manifests(&expired).await?;

        let peers = self.peers().await?;
        let entries = peers.iter().flat_map(|peer| peer.manifest.sets.values());
        let listed: HashSet<_> = entries.filter_map(|entry| entry.record.as_ref()).collect();
        let mut unlisted = self.store.record_times().await?;
        unlisted
            .retain(|record, written| !listed.contains(record) && age(*written) > PRUNE_GRACE_MS);
        self.store.remove_records(&Vec::from_iter(unlisted.into_keys())).await
    }
}
