//! The stored text of one set's documents in force.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::config::{self, Body, Defaults, SourceText, one_line};
use crate::policy::short_hash;
use crate::source::catalog::Version;

/// A record is bounded, because Redis serves nobody else while it takes a value.
const MAX_BYTES: usize = 4 << 20;

/// One set's documents in force. This is a stored format.
#[derive(Serialize, Deserialize)]
pub struct Record {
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

    pub fn read(json: &[u8], defaults: Defaults) -> Option<Vec<Version>> {
        let record =
            serde_json::from_slice::<Self>(json).ok().filter(|record| record.version == 1)?;
        let mut versions = Vec::new();
        for (text, names) in &record.texts {
            for document in config::read_again(text, defaults) {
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

/// Returns the record for these versions, unless there are none or it is too large.
pub fn encode(name: &str, versions: &[Version]) -> Option<Vec<u8>> {
    if versions.is_empty() {
        return None;
    }
    let json = serde_json::to_vec(&Record::of(versions)).ok()?;
    if json.len() > MAX_BYTES {
        let name = one_line(name);
        let most = MAX_BYTES >> 20;
        warn!("{name} is over {most} MiB, so a new replica will not find its last good version");
        return None;
    }
    Some(json)
}

/// Names a record by its content, or a set by its name.
pub fn digest(content: impl AsRef<[u8]>) -> String {
    short_hash(content, 16)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::mutants::mutants;

    const STORED: &str = r#"{"version":1,"texts":[[{"text":{"file":"a.yaml","lines_before":4,"text":"domain: d"}},["d"]],[{"xds":[18,1,101]},["e"]]]}"#;

    fn read(json: &[u8]) -> Option<Vec<Version>> {
        Record::read(json, Defaults::default())
    }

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
            let Some(versions) = read(json.as_bytes()) else { continue };
            counts[versions.len().min(2)] += 1;
            let again = read(&serde_json::to_vec(&Record::of(&versions)).unwrap()).unwrap();
            assert_eq!(describe(&again), describe(&versions), "{json}");
        }
        assert!(
            counts[1] >= 10 && counts[2] >= 10,
            "too few damaged records were read: {counts:?}"
        );
    }

    #[test]
    fn the_stored_form_is_pinned() {
        let versions = read(STORED.as_bytes()).unwrap();
        let origins: Vec<_> =
            versions.iter().map(|version| version.resource.origin.to_string()).collect();
        assert_eq!(origins, ["a.yaml:5", "xds:e"]);
        assert_eq!(serde_json::to_string(&Record::of(&versions)).unwrap(), STORED);
        assert!(read(STORED.replace(r#""version":1"#, r#""version":2"#).as_bytes()).is_none());
    }
}
