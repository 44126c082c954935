//! What one replica has in force. This is a stored format.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::record::digest;
use crate::source::catalog::InForce;

/// A replica stores a new manifest after each change. Times are the store's, in Unix milliseconds.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The replica's host and process, for the log.
    pub writer: String,
    /// A digest of the host and the working folder. Where these are equal, one path is one file.
    pub machine: String,
    /// A digest of each file or folder that the replica was told to serve.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub roots: Vec<String>,
    pub started: u64,
    /// Whether a source has not been heard yet, so that a missing set proves nothing.
    pub is_partial: bool,
    /// Every set that the replica has, by the digest of its name.
    pub sets: BTreeMap<String, SetEntry>,
}

/// What a replica has in force of one set.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SetEntry {
    /// The digest of the set's record, if anything is in force.
    pub record: Option<String>,
    /// When the replica put that in force.
    pub since: u64,
    /// A digest of the ids of the rejected documents, if there are any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejected: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_last_good: bool,
}

fn digest_of_path(path: &Path) -> String {
    digest(&*path.components().collect::<PathBuf>().to_string_lossy())
}

impl Manifest {
    pub fn serving(self, roots: &[PathBuf]) -> Self {
        Self { roots: roots.iter().map(|root| digest_of_path(root)).collect(), ..self }
    }

    /// Whether the replica would have read a file at this path, had there been one. If not, it may be
    /// another deployment's replica, and its lack of the file proves nothing.
    pub fn would_read(&self, path: &Path) -> bool {
        path.ancestors().any(|path| self.roots.contains(&digest_of_path(path)))
    }

    pub fn of_this_process(started: u64) -> Self {
        let host = gethostname::gethostname().to_string_lossy().into_owned();
        let folder = std::env::current_dir().unwrap_or_default();
        Self {
            writer: format!("{host}, process {}", std::process::id()),
            machine: digest(format!("{host} {}", folder.display())),
            started,
            ..Self::default()
        }
    }
}

/// Replicas that have been given the same bad edit get the same digest.
pub fn rejected_digest(set: &InForce) -> Option<String> {
    (!set.rejected.is_empty()).then(|| digest(format!("{:?}", set.rejected)))
}

/// A stored manifest, with when its writer was last heard.
#[derive(Clone)]
pub struct Peer {
    pub seen: u64,
    pub manifest: Manifest,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_pinned() {
        let stored = r#"{"writer":"w","machine":"m","started":1,"is_partial":false,"sets":{"a":{"record":"r","since":2},"b":{"record":null,"since":3,"rejected":"x","lacks_last_good":true}}}"#;
        let with_roots = stored.replace(r#""started""#, r#""roots":["d"],"started""#);
        for stored in [stored, &with_roots] {
            let manifest: Manifest = serde_json::from_str(stored).unwrap();
            assert_eq!(serde_json::to_string(&manifest).unwrap(), stored);
        }
    }
}
