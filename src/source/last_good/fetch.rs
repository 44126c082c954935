//! Takes from other replicas the last good versions that rejected documents lack.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::warn;

use super::choice::{Candidate, Evidence, Words, choose};
use super::manifest::{Manifest, Peer, SetEntry, rejected_digest};
use super::record::{Record, digest};
use super::{HEARTBEAT, Synchronizer};
use crate::config::{Id, one_line};
use crate::policy::SafeText;
use crate::source::catalog::{InForce, Version};
use crate::source::files::read_bounded;
use crate::store::StoreError;

/// A replica that has not been heard for this many milliseconds is gone.
const SILENCE_MS: u64 = 3 * HEARTBEAT.as_millis() as u64;
/// A heartbeat may be this late.
const HEARTBEAT_SLACK: Duration = Duration::from_secs(1);

impl Synchronizer {
    /// Looks for each set once, when it first appears. After that the catalog remembers.
    pub(super) async fn fetch_missing(&mut self) -> Result<(), StoreError> {
        let sets = self.in_force().await;
        let wanted: Vec<_> = sets.iter().filter(|set| self.needs_fetch(set)).collect();
        if wanted.is_empty() {
            return Ok(());
        }
        let mut live_since = self.now().saturating_sub(SILENCE_MS);
        let mut peers = self.peers().await?;
        if wanted.iter().any(|set| disagree(&peers, live_since, set)) {
            // Some of them may have just been stopped, and only the next heartbeat tells which.
            live_since = self.now();
            sleep(HEARTBEAT).await;
            // Others may be waiting to hear this replica too. A full Redis refuses that.
            let _ = self.beat().await;
            sleep(HEARTBEAT_SLACK).await;
            peers = self.peers().await?;
        }

        let own = self.encode_changed(&sets).await;
        let own: HashMap<_, _> = own
            .iter()
            .filter_map(|(name, json)| Some((digest(&**name), digest(json.as_ref()?))))
            .collect();
        let mut found = Vec::new();
        for set in &wanted {
            if let Some(versions) = self.fetch_set(set, &own, &peers, live_since).await? {
                found.push((set.name.clone(), versions));
            }
        }
        if !found.is_empty() {
            let publisher = self.publisher.clone();
            let _ = spawn_blocking(move || publisher.restore(found)).await;
        }
        self.stored.extend(wanted.iter().map(|set| (set.name.clone(), Vec::new())));
        Ok(())
    }

    pub(super) fn needs_fetch(&self, set: &InForce) -> bool {
        set.lacks_last_good && !self.stored.contains_key(&set.name)
    }

    /// `own` has the digests of this replica's records, by the digests of their sets' names.
    async fn fetch_set(
        &self,
        set: &InForce,
        own: &HashMap<String, String>,
        peers: &[Peer],
        live_since: u64,
    ) -> Result<Option<Vec<Version>>, StoreError> {
        let key = digest(&*set.name);
        let (mut records, earlier_release) = self.read_records(set, peers).await?;
        let words = words_of(set).await;
        // A resource's set is named by its uid, so no other can have had that name.
        let is_unique = set.name.starts_with("kubernetes:");

        let rejected = rejected_digest(set);
        let mut candidates = Vec::new();
        for peer in peers.iter().chain(&earlier_release) {
            let Some(entry) = peer.manifest.sets.get(&key) else { continue };
            let Some(versions) = entry.record.as_ref().and_then(|record| records.get(record))
            else {
                continue;
            };
            let has_same_rejection = entry.rejected == rejected;
            let is_named = versions.iter().any(|version| words.mention(&version.resource.name));
            let evidence = if is_unique || has_same_rejection || is_named {
                Evidence::Direct
            } else if !words.gives_a_name && self.is_neighbour(&peer.manifest, own) {
                Evidence::Circumstantial
            } else {
                Evidence::None
            };
            candidates.push(Candidate { peer, entry, evidence, has_same_rejection });
        }
        if candidates.is_empty() {
            return Ok(None);
        }

        let lacks_set = |Peer { manifest, .. }: &&Peer| {
            !manifest.is_partial
                && !manifest.sets.contains_key(&key)
                && manifest.would_read(Path::new(&*set.name))
        };
        let last_seen_without = peers.iter().filter(lacks_set).map(|peer| peer.seen).max();
        let name = one_line(&set.name);
        match choose(&candidates, live_since, last_seen_without.filter(|_| !is_unique)) {
            Ok(Candidate { peer, entry, .. }) => {
                let seconds_since =
                    |time| (time > 0).then(|| self.now().saturating_sub(time) / 1000);
                warn!(
                    writer = %SafeText::public(&peer.manifest.writer),
                    age_seconds = seconds_since(entry.since),
                    last_seen_seconds = seconds_since(peer.seen),
                    "taking the last good version of {name} from Redis"
                );
                Ok(entry.record.as_ref().and_then(|record| records.remove(record)))
            }
            Err(cause) => {
                warn!("Redis has an earlier version of {name}, which is not used: {cause}");
                Ok(None)
            }
        }
    }

    /// An earlier release does not say where it ran, so it is given the benefit of the doubt.
    fn is_neighbour(&self, other: &Manifest, own: &HashMap<String, String>) -> bool {
        let shares = |(key, entry): (&String, &SetEntry)| {
            entry.record.is_some() && entry.record.as_ref() == own.get(key)
        };
        other.machine.is_empty()
            || other.machine == self.manifest.machine
            || other.sets.iter().any(shares)
    }

    /// Returns the set's readable records by their digests. If an earlier release has left one
    /// that no peer has, it also returns a peer that stands for that release.
    async fn read_records(
        &self,
        set: &InForce,
        peers: &[Peer],
    ) -> Result<(HashMap<String, Vec<Version>>, Option<Peer>), StoreError> {
        let key = digest(&*set.name);
        let digests: HashSet<_> =
            peers.iter().filter_map(|peer| peer.manifest.sets.get(&key)?.record.clone()).collect();
        let digests = Vec::from_iter(digests);
        let mut texts = self.store.records(&digests).await?;

        let mut earlier_release = None;
        if let Some((json, age_ms)) = self.store.read_v1(&set.name).await?
            && !texts.contains_key(&digest(&json))
        {
            let written = age_ms.map_or(0, |age| self.now().saturating_sub(age));
            let entry =
                SetEntry { record: Some(digest(&json)), since: written, ..SetEntry::default() };
            let manifest = Manifest {
                writer: "an earlier release".into(),
                started: written,
                sets: [(key, entry)].into(),
                ..Manifest::default()
            };
            earlier_release = Some(Peer { seen: written, manifest });
            texts.insert(digest(&json), json);
        }

        let (name, defaults) = (set.name.clone(), self.publisher.defaults);
        let read = move || {
            let mut records = HashMap::new();
            for (digest, json) in texts {
                match Record::read(&json, defaults) {
                    Some(versions) => _ = records.insert(digest, versions),
                    None => warn!(
                        "this version cannot read the last good version of {}",
                        one_line(&name)
                    ),
                }
            }
            records
        };
        Ok((spawn_blocking(read).await.unwrap_or_default(), earlier_release))
    }
}

/// Whether the replicas that were heard lately have different versions of the set, or only some have it.
fn disagree(peers: &[Peer], live_since: u64, set: &InForce) -> bool {
    let key = digest(&*set.name);
    let recent = peers.iter().filter(|peer| peer.seen >= live_since);
    let records = recent.map(|peer| peer.manifest.sets.get(&key)?.record.as_ref());
    records.collect::<HashSet<_>>().len() > 1
}

/// Collects the names that the set gives. A file is read again for them, since nothing is kept of
/// a text that could not be parsed.
async fn words_of(set: &InForce) -> Words {
    let name = set.name.clone();
    let read = move || {
        let path = Path::new(&*name);
        let bytes =
            if path.is_file() { read_bounded(path).unwrap_or_default() } else { Vec::new() };
        Words::of(&String::from_utf8_lossy(&bytes))
    };
    let mut words = spawn_blocking(read).await.unwrap_or_else(|_| Words::of(""));
    for id in set.rejected.iter().chain(set.versions.iter().map(|version| &version.id)) {
        match id {
            Id::Resource(namespace, name) | Id::OfKind(_, namespace, name) => {
                words.add_name(&format!("{namespace}.{name}"))
            }
            Id::Domain(domain, _) => words.add_name(domain),
            Id::Nameless(_) => {}
        }
    }
    words
}
