//! Puts a snapshot in force, and says what was wrong with it.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use prost_types::Any;

use crate::config::{self, Document};
use crate::source::catalog::{DocumentSet, State};
use crate::source::publisher::{Publisher, Source};

const MAX_RESOURCES: usize = 100_000;
/// The server is told of at most this many rejections.
const MAX_REPORTED_REJECTIONS: usize = 20;

/// The document that was read from each resource, by the resource's type and bytes.
type Documents = BTreeMap<(String, Vec<u8>), Document>;

pub struct Snapshots {
    publisher: Arc<Publisher>,
    /// This is `None` before the first snapshot.
    latest: Option<Documents>,
}

pub struct Outcome {
    /// Whether the snapshot holds just what the last one did.
    pub is_repeat: bool,
    pub rejections: Option<String>,
}

impl Snapshots {
    pub fn new(publisher: Arc<Publisher>) -> Self {
        Self { publisher, latest: None }
    }

    pub async fn apply(&mut self, resources: Vec<Any>) -> anyhow::Result<Outcome> {
        anyhow::ensure!(
            resources.len() <= MAX_RESOURCES,
            "its snapshot has {} resources; the most is {MAX_RESOURCES}",
            resources.len()
        );
        let before = self.latest.take();
        let publisher = self.publisher.clone();
        let (documents, is_repeat) =
            tokio::task::spawn_blocking(move || publish(resources, before, &publisher)).await?;
        self.latest = Some(documents);

        let reports = self.publisher.reports();
        let rejected = reports
            .iter()
            .filter(|report| report.state == State::Rejected && report.kind == config::xds::KIND);
        let causes: Vec<&str> =
            rejected.map(|report| report.cause()).take(MAX_REPORTED_REJECTIONS).collect();
        Ok(Outcome { is_repeat, rejections: (!causes.is_empty()).then(|| causes.join("; ")) })
    }
}

/// Reads only the resources that changed, and publishes only if any did.
fn publish(
    resources: Vec<Any>,
    before: Option<Documents>,
    publisher: &Publisher,
) -> (Documents, bool) {
    let mut is_repeat = before.is_some();
    let mut before = before.unwrap_or_default();
    let mut now = Documents::new();
    for Any { type_url, value } in resources {
        let resource = (type_url, value);
        if let Some(document) = before.remove(&resource) {
            now.insert(resource, document);
        } else if let Entry::Vacant(slot) = now.entry(resource) {
            is_repeat = false;
            let document = config::xds::read(&slot.key().0, &slot.key().1, publisher.defaults);
            slot.insert(document);
        }
    }
    is_repeat &= before.is_empty();
    if !is_repeat {
        // Resources come in no fixed order, and the earlier of two documents wins a conflict.
        let mut documents: Vec<Document> = now.values().cloned().collect();
        documents.sort_by(|one, other| one.name.cmp(&other.name));
        // They form one set, so that a resource too broken to have a name keeps its last good version.
        let set = DocumentSet::new("xds:".into(), documents);
        publisher.publish(Source::Xds, vec![set]);
    }
    (now, is_repeat)
}
