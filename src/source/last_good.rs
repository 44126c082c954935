//! Keeps what is in force in Redis, so that a replica that starts while a document is rejected has
//! the same last good version as the others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::catalog::{InForce, Version};
use super::publisher::Publisher;
use crate::config::{self, Body, SourceText, one_line};
use crate::store::{RedisStore, StoreError};

/// A record is bounded, because Redis serves nobody else while it takes a value.
const MAX_BYTES: usize = 4 << 20;
const PAGE_SIZE: usize = 64;
/// Records are written again this often, in case Redis has lost them, and long before they expire.
const REFRESH: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_secs(1);
const START_WAIT: Duration = Duration::from_secs(2);

/// One set's documents in force. This is a stored format.
#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    /// Each text, with the names of those of its documents that are in force.
    texts: Vec<(Arc<SourceText>, Vec<String>)>,
}

impl Record {
    fn of(versions: &[Version]) -> Self {
        let mut texts = Vec::new();
        let mut indexes = HashMap::new();
        for version in versions {
            let Some(text) = &version.source_text else { continue };
            let index = *indexes.entry(Arc::as_ptr(text)).or_insert(texts.len());
            if index == texts.len() {
                texts.push((text.clone(), Vec::new()));
            }
            texts[index].1.push(version.resource.name.clone());
        }
        Self { version: 1, texts }
    }

    fn read(json: &[u8]) -> Option<Vec<Version>> {
        let record =
            serde_json::from_slice::<Self>(json).ok().filter(|record| record.version == 1)?;
        let mut versions = Vec::new();
        for (text, names) in &record.texts {
            for document in config::read_again(text) {
                if let Body::Rules(resource) = document.body
                    && names.contains(&resource.name)
                {
                    versions.push(Version {
                        id: document.id,
                        resource,
                        source_text: document.source_text,
                    });
                }
            }
        }
        Some(versions)
    }
}

struct Synchronizer {
    publisher: Arc<Publisher>,
    redis: Arc<RedisStore>,
    /// The versions that each set had in force when it was last written. Nothing is written for a set until
    /// what it lacks has been looked for.
    stored: HashMap<Arc<str>, Vec<Version>>,
    refreshed: Instant,
}

/// Returns once what the files lack has been looked for, or Redis has had its time.
pub async fn share_last_good(publisher: Arc<Publisher>, redis: Arc<RedisStore>) {
    let mut changes = publisher.subscribe();
    let mut synchronizer =
        Synchronizer { publisher, redis, stored: HashMap::new(), refreshed: Instant::now() };
    let _ = timeout(START_WAIT, synchronizer.fetch_missing()).await;
    tokio::spawn(async move {
        let mut failures = 0_u64;
        loop {
            changes.mark_unchanged();
            match synchronizer.fetch_missing().await.and(synchronizer.store_changed().await) {
                Ok(()) => {
                    failures = 0;
                    let _ = timeout(REFRESH, changes.changed()).await;
                }
                Err(error) => {
                    failures += 1;
                    if failures == 10 {
                        warn!("cannot share last good versions with other replicas: {error}");
                    }
                    sleep(RETRY).await;
                }
            }
        }
    });
}

impl Synchronizer {
    async fn in_force(&self) -> Vec<InForce> {
        // The catalog is locked for as long as a load takes.
        let publisher = self.publisher.clone();
        tokio::task::spawn_blocking(move || publisher.in_force()).await.unwrap_or_default()
    }

    fn needs_fetch(&self, set: &InForce) -> bool {
        set.lacks_last_good && !self.stored.contains_key(&set.name)
    }

    /// Looks in Redis for the last good versions that rejected documents lack.
    async fn fetch_missing(&mut self) -> Result<(), StoreError> {
        let sets = self.in_force().await.into_iter();
        let names: Vec<_> = sets.filter(|set| self.needs_fetch(set)).map(|set| set.name).collect();
        let mut found = Vec::new();
        for page in names.chunks(PAGE_SIZE) {
            let records = page.iter().cloned().zip(self.redis.read_last_good(page).await?);
            found.extend(records.filter_map(|(name, json)| Some((name, json?))));
        }
        if !found.is_empty() {
            let publisher = self.publisher.clone();
            let read = |(name, json): (Arc<str>, Vec<u8>)| {
                let versions = Record::read(&json).unwrap_or_else(|| {
                    warn!("this version cannot read the last good version of {}", one_line(&name));
                    Vec::new()
                });
                (name, versions)
            };
            let restore = move || publisher.restore(found.into_iter().map(read).collect());
            let _ = tokio::task::spawn_blocking(restore).await;
        }
        self.stored.extend(names.into_iter().map(|name| (name, Vec::new())));
        Ok(())
    }

    /// Writes the sets whose versions have changed, and removes the records of those that are gone.
    async fn store_changed(&mut self) -> Result<(), StoreError> {
        let sets = self.in_force().await;
        let is_due = self.refreshed.elapsed() >= REFRESH;
        let mut gone: HashMap<_, _> = self.stored.keys().map(|name| (name.clone(), None)).collect();
        let mut changed = Vec::new();
        for set in sets {
            gone.remove(&set.name);
            let before = self.stored.get(&set.name).map_or(&[][..], |versions| versions);
            let addresses = |versions: &[Version]| {
                versions
                    .iter()
                    .map(|version| Arc::as_ptr(&version.resource).addr())
                    .collect::<Vec<_>>()
            };
            let is_stale = addresses(before) != addresses(&set.versions);
            if !self.needs_fetch(&set) && (is_stale || is_due && !before.is_empty()) {
                changed.push((set.name, Some(set.versions)));
            }
        }
        changed.extend(gone);
        while !changed.is_empty() {
            let page = changed.split_off(changed.len().saturating_sub(PAGE_SIZE));
            let encoding = tokio::task::spawn_blocking(move || {
                let records: Vec<_> =
                    page.iter().map(|(name, now)| (name.clone(), encode(name, now))).collect();
                (page, records)
            });
            let (page, records) = encoding.await.unwrap_or_default();
            self.redis.write_last_good(&records).await?;
            for (name, now) in page {
                if let Some(versions) = now {
                    self.stored.insert(name, versions);
                } else {
                    self.stored.remove(&name);
                }
            }
        }
        if is_due {
            self.refreshed = Instant::now();
        }
        Ok(())
    }
}

/// Returns the record for these versions, or `None` if the record is to be removed.
fn encode(name: &str, versions: &Option<Vec<Version>>) -> Option<Vec<u8>> {
    let versions = versions.as_ref().filter(|versions| !versions.is_empty())?;
    let json = serde_json::to_vec(&Record::of(versions)).ok()?;
    if json.len() > MAX_BYTES {
        let name = one_line(name);
        let most = MAX_BYTES >> 20;
        warn!("{name} is over {most} MiB, so a new replica will not find its last good version");
        return None;
    }
    Some(json)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::mutants::mutants;

    const STORED: &str = r#"{"version":1,"texts":[[{"text":{"file":"a.yaml","lines_before":4,"text":"domain: d"}},["d"]],[{"xds":[18,1,101]},["e"]]]}"#;

    #[test]
    fn what_is_read_of_a_damaged_record_can_be_stored_again() {
        let describe = |versions: &[Version]| -> Vec<_> {
            versions
                .iter()
                .map(|version| (version.id.clone(), version.resource.origin.to_string()))
                .collect()
        };
        // Damaged records are counted by how many of the two documents were read from them.
        let mut counts = [0; 3];
        for json in mutants(&[STORED], 5000).filter(|json| json != STORED) {
            let Some(versions) = Record::read(json.as_bytes()) else { continue };
            counts[versions.len().min(2)] += 1;
            let again = Record::read(&serde_json::to_vec(&Record::of(&versions)).unwrap()).unwrap();
            assert_eq!(describe(&again), describe(&versions), "{json}");
        }
        assert!(
            counts[1] >= 10 && counts[2] >= 10,
            "too few damaged records were read: {counts:?}"
        );
    }

    #[test]
    fn the_stored_form_is_pinned() {
        let versions = Record::read(STORED.as_bytes()).unwrap();
        let origins: Vec<_> =
            versions.iter().map(|version| version.resource.origin.to_string()).collect();
        assert_eq!(origins, ["a.yaml:5", "xds:e"]);
        assert_eq!(serde_json::to_string(&Record::of(&versions)).unwrap(), STORED);
        assert!(
            Record::read(STORED.replace(r#""version":1"#, r#""version":2"#).as_bytes()).is_none()
        );
    }
}
