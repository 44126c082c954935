//! Puts a snapshot in force, and says what was wrong with it.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost_types::Any;

use crate::config::{self, Document};
use crate::source::{Publisher, Source, State, Unit};

const MAX_RESOURCES: usize = 100_000;
/// How many rejections the server is told of.
const MAX_COMPLAINTS: usize = 20;

/// Each resource's type and bytes, with what came of reading it.
type Read = BTreeMap<(String, Vec<u8>), Document>;

pub struct Snapshots {
    publisher: Arc<Publisher>,
    /// `None` before the first.
    latest: Option<Read>,
}

pub struct Verdict {
    /// Whether it holds just what the last one did.
    pub is_repeat: bool,
    pub complaint: Option<String>,
}

impl Snapshots {
    pub fn new(publisher: Arc<Publisher>) -> Self {
        Self { publisher, latest: None }
    }

    pub async fn apply(&mut self, resources: Vec<Any>) -> anyhow::Result<Verdict> {
        anyhow::ensure!(
            resources.len() <= MAX_RESOURCES,
            "its snapshot has {} resources; the most is {MAX_RESOURCES}",
            resources.len()
        );
        let (before, publisher) = (self.latest.take(), self.publisher.clone());
        let (read, is_repeat) =
            tokio::task::spawn_blocking(move || publish(resources, before, &publisher)).await?;
        self.latest = Some(read);

        let reports = self.publisher.reports();
        let rejected = reports
            .iter()
            .filter(|report| report.state == State::Rejected && report.kind == config::xds::KIND);
        let causes: Vec<&str> =
            rejected.map(|report| report.cause()).take(MAX_COMPLAINTS).collect();
        Ok(Verdict { is_repeat, complaint: (!causes.is_empty()).then(|| causes.join("; ")) })
    }
}

/// Reads only the resources that changed, and publishes only if any did.
fn publish(resources: Vec<Any>, before: Option<Read>, publisher: &Publisher) -> (Read, bool) {
    let (mut is_repeat, mut before, mut now) =
        (before.is_some(), before.unwrap_or_default(), Read::new());
    for Any { type_url, value } in resources {
        now.entry((type_url, value)).or_insert_with_key(|resource| {
            before.remove(resource).unwrap_or_else(|| {
                is_repeat = false;
                config::xds::read(&resource.0, &resource.1)
            })
        });
    }
    is_repeat &= before.is_empty();
    if !is_repeat {
        // They come in no fixed order, and the earlier of two documents wins a conflict.
        let mut documents: Vec<Document> = now.values().cloned().collect();
        documents.sort_by(|one, other| one.name.cmp(&other.name));
        // One unit, so that a resource too broken to have a name keeps its last good version too.
        let unit = Unit { name: "xds:".into(), documents: documents.into(), revision: 0 };
        publisher.publish(Source::Xds, vec![unit]);
    }
    (now, is_repeat)
}
