//! What the catalog is given, and what it remembers between loads.

use std::collections::HashSet;
use std::sync::Arc;

use crate::config::{Document, Id, SourceText};
use crate::policy::Resource;

/// The documents of one file, Kubernetes object or xDS snapshot, which change together.
#[derive(Clone, Debug)]
pub struct DocumentSet {
    /// The set's last good versions are remembered under this name.
    pub name: Arc<str>,
    pub documents: Arc<[Document]>,
    /// Numbers the edits of Kubernetes resources in the order in which they claim rules, and is 0
    /// for any other set. The set's reports repeat it.
    pub revision: u64,
    /// Whether other replicas had this revision in force when this one first saw it.
    pub is_established: bool,
}

impl DocumentSet {
    pub fn new(name: Arc<str>, documents: impl Into<Arc<[Document]>>) -> Self {
        Self { name, documents: documents.into(), revision: 0, is_established: false }
    }

    pub(super) fn is_resource(&self) -> bool {
        self.revision > 0
    }
}

/// One good version of a document.
#[derive(Clone)]
pub struct Version {
    pub id: Id,
    pub resource: Arc<Resource>,
    pub source_text: Option<Arc<SourceText>>,
}

/// What one set held at the latest load.
#[derive(Default)]
pub struct SetState {
    pub in_force: Vec<Version>,
    /// The ids of all the set's documents, in force or not.
    pub ids: HashSet<Id>,
    /// The ids of the rejected documents, in order.
    pub rejected: Vec<Id>,
    /// Whether some rejected document has no last good version.
    pub lacks_last_good: bool,
}
