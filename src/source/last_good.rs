//! Keeps what is in force in Redis, so that a replica that starts while a document is rejected has
//! the same last good version as the others.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::Publisher;
use super::catalog::InForce;
use super::orphans::Version;
use crate::config::{Body, Written, one_line};
use crate::store::{RedisStore, StoreError};

/// Redis serves nobody else while it takes a value.
const MAX_BYTES: usize = 4 << 20;
const PAGE: usize = 64;
/// They are written again this often, in case Redis has lost them, and long before they expire.
const REFRESH: Duration = Duration::from_secs(3600);
const RETRY: Duration = Duration::from_secs(1);
const START_WAIT: Duration = Duration::from_secs(2);

/// One unit's documents in force. This is a stored format.
#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    /// Each text, with the names of those of its documents that are in force.
    texts: Vec<(Arc<Written>, Vec<String>)>,
}

impl Record {
    fn of(versions: &[Version]) -> Self {
        let (mut texts, mut places) = (Vec::new(), HashMap::new());
        for (_, resource, written) in versions {
            let Some(written) = written else { continue };
            let place = *places.entry(Arc::as_ptr(written)).or_insert_with(|| {
                texts.push((written.clone(), Vec::new()));
                texts.len() - 1
            });
            texts[place].1.push(resource.name.clone());
        }
        Self { version: 1, texts }
    }

    fn read(json: &[u8]) -> Option<Vec<Version>> {
        let record = serde_json::from_slice::<Self>(json).ok().filter(|one| one.version == 1)?;
        let documents = record.texts.iter().flat_map(|(written, names)| {
            written.read().into_iter().filter_map(|document| match document.body {
                Body::Rules(resource) if names.contains(&resource.name) => {
                    Some((document.id, resource, document.written))
                }
                _ => None,
            })
        });
        Some(documents.collect())
    }
}

struct Keeper {
    publisher: Arc<Publisher>,
    redis: Arc<RedisStore>,
    /// What each unit had in force when it was last written. Nothing is written for a unit until
    /// what it lacks has been looked for.
    kept: HashMap<Arc<str>, Vec<Version>>,
    refreshed: Instant,
}

/// Returns once what the files lack has been looked for, or Redis has had its time.
pub async fn share_last_good(publisher: Arc<Publisher>, redis: Arc<RedisStore>) {
    let mut changes = publisher.subscribe();
    let mut keeper = Keeper { publisher, redis, kept: HashMap::new(), refreshed: Instant::now() };
    let _ = timeout(START_WAIT, keeper.recall()).await;
    tokio::spawn(async move {
        let mut failures = 0_u64;
        loop {
            changes.mark_unchanged();
            match keeper.recall().await.and(keeper.keep().await) {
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

impl Keeper {
    async fn in_force(&self) -> Vec<InForce> {
        // The catalog is locked for as long as a load takes.
        let publisher = self.publisher.clone();
        tokio::task::spawn_blocking(move || publisher.in_force()).await.unwrap_or_default()
    }

    fn is_wanting(&self, unit: &InForce) -> bool {
        unit.lacks_some && !self.kept.contains_key(&unit.name)
    }

    async fn recall(&mut self) -> Result<(), StoreError> {
        let units = self.in_force().await.into_iter();
        let names: Vec<_> =
            units.filter(|unit| self.is_wanting(unit)).map(|unit| unit.name).collect();
        let mut found = Vec::new();
        for page in names.chunks(PAGE) {
            let records = page.iter().cloned().zip(self.redis.kept(page).await?);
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
        self.kept.extend(names.into_iter().map(|name| (name, Vec::new())));
        Ok(())
    }

    async fn keep(&mut self) -> Result<(), StoreError> {
        let (units, is_due) = (self.in_force().await, self.refreshed.elapsed() >= REFRESH);
        let mut gone: HashMap<_, _> = self.kept.keys().map(|name| (name.clone(), None)).collect();
        let mut changed = Vec::new();
        for unit in units {
            gone.remove(&unit.name);
            let before = self.kept.get(&unit.name).map_or(&[][..], |versions| versions);
            let addresses = |versions: &[Version]| {
                versions.iter().map(|version| Arc::as_ptr(&version.1).addr()).collect::<Vec<_>>()
            };
            let is_stale = addresses(before) != addresses(&unit.versions);
            if !self.is_wanting(&unit) && (is_stale || is_due && !before.is_empty()) {
                changed.push((unit.name, Some(unit.versions)));
            }
        }
        changed.extend(gone);
        while !changed.is_empty() {
            let page = changed.split_off(changed.len().saturating_sub(PAGE));
            let encoding = tokio::task::spawn_blocking(move || {
                let records: Vec<_> =
                    page.iter().map(|(name, now)| (name.clone(), encode(name, now))).collect();
                (page, records)
            });
            let (page, records) = encoding.await.unwrap_or_default();
            self.redis.keep(&records).await?;
            for (name, now) in page {
                drop(match now {
                    Some(versions) => self.kept.insert(name, versions),
                    None => self.kept.remove(&name),
                });
            }
        }
        if is_due {
            self.refreshed = Instant::now();
        }
        Ok(())
    }
}

/// `None` removes the record.
fn encode(name: &str, versions: &Option<Vec<Version>>) -> Option<Vec<u8>> {
    let versions = versions.as_ref().filter(|versions| !versions.is_empty())?;
    let json = serde_json::to_vec(&Record::of(versions)).ok()?;
    if json.len() > MAX_BYTES {
        let (name, most) = (one_line(name), MAX_BYTES >> 20);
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
        for versions in mutants(&[STORED], 2000).filter_map(|json| Record::read(json.as_bytes())) {
            let again = Record::read(&serde_json::to_vec(&Record::of(&versions)).unwrap());
            assert_eq!(again.map(|again| again.len()), Some(versions.len()));
        }
    }

    #[test]
    fn the_stored_form_is_pinned() {
        let versions = Record::read(STORED.as_bytes()).unwrap();
        let origins: Vec<_> = versions.iter().map(|version| version.1.origin.to_string()).collect();
        assert_eq!(origins, ["a.yaml:5", "xds:e"]);
        assert_eq!(serde_json::to_string(&Record::of(&versions)).unwrap(), STORED);
        assert!(
            Record::read(STORED.replace(r#""version":1"#, r#""version":2"#).as_bytes()).is_none()
        );
    }
}
