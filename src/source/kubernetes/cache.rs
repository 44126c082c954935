//! Holds the objects as the watches have reported them, and numbers their edits.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kube::ResourceExt;
use serde_json::Value;
use tokio::time::Instant;

use super::object::Object;

pub struct Cache {
    /// Each watch has one scope.
    scopes: Vec<WatchedNamespace>,
    is_changed: bool,
    events: u64,
    revisions: u64,
}

#[derive(Default)]
struct WatchedNamespace {
    objects: HashMap<String, Tracked>,
    is_listed: bool,
    /// Why the scope has never been listed, once the others no longer wait for it.
    failure: Option<String>,
}

pub enum Change {
    /// A list takes effect whole, so a new list never drops a rule for a moment.
    Listed(Vec<Object>),
    Unlistable(String),
    Put(Box<Object>),
    Deleted(Box<Object>),
}

pub struct Tracked {
    pub object: Arc<Object>,
    /// This is 0 until the edit has been taken.
    pub revision: u64,
    precedence: Precedence,
    /// The last status from this replica that the object is known to have had, and when.
    pub settled: Option<(Value, Instant)>,
}

/// Orders the edits that are taken together. A list does not tell which edit came first, so there
/// the status says what the other replicas have in force.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Accepted,
    AcceptedBeforeAnEdit,
    Listed,
    Watched(u64),
}

impl Precedence {
    fn in_list(object: &Object) -> Self {
        let status = &object.status;
        // Gloo and earlier releases write no conditions, and do not record the domain.
        let has_same_domain = status["domain"] == object.domain || status["conditions"].is_null();
        if status["state"] != "ACCEPTED" {
            Self::Listed
        } else if object.is_observed() && has_same_domain {
            Self::Accepted
        } else {
            Self::AcceptedBeforeAnEdit
        }
    }
}

/// An object as it is after one edit. The other fields become those of its `DocumentSet`.
#[derive(Clone)]
pub struct Edit {
    pub object: Arc<Object>,
    pub revision: u64,
    pub is_established: bool,
}

/// All that is known at one moment.
#[derive(Default)]
pub struct Contents {
    /// The oldest object comes first.
    pub edits: Vec<Edit>,
    /// The index of each scope that could not be listed, with the cause.
    pub unlistable: Vec<(usize, String)>,
}

impl Cache {
    pub fn new(scopes: usize) -> Self {
        Self {
            scopes: (0..scopes).map(|_| WatchedNamespace::default()).collect(),
            is_changed: true,
            events: 0,
            revisions: 0,
        }
    }

    /// Returns whether there are new contents to take.
    pub fn apply(&mut self, index: usize, change: Change) -> bool {
        let scope = &mut self.scopes[index];
        match change {
            Change::Listed(listing) => {
                let listed: HashSet<String> = listing.iter().map(Object::key).collect();
                let count_before = scope.objects.len();
                scope.objects.retain(|key, _| listed.contains(key));
                self.is_changed |= scope.objects.len() < count_before;
                self.is_changed |= scope.failure.take().is_some();
                scope.is_listed = true;
                for object in listing {
                    self.put(index, Precedence::in_list(&object), object);
                }
            }
            Change::Unlistable(cause) => {
                if !scope.is_listed && scope.failure.as_ref() != Some(&cause) {
                    scope.failure = Some(cause);
                    self.is_changed = true;
                }
            }
            Change::Put(object) => {
                self.events += 1;
                self.put(index, Precedence::Watched(self.events), *object);
            }
            Change::Deleted(object) => {
                self.is_changed |= scope.objects.remove(&object.key()).is_some()
            }
        }
        self.is_changed
            && self.scopes.iter().any(|scope| scope.is_listed)
            && self.scopes.iter().all(|scope| scope.is_listed || scope.failure.is_some())
    }

    fn put(&mut self, index: usize, precedence: Precedence, object: Object) {
        let objects = &mut self.scopes[index].objects;
        let (key, object) = (object.key(), Arc::new(object));
        match objects.get_mut(&key) {
            Some(known)
                if known.object.document == object.document
                    && known.object.uid() == object.uid() =>
            {
                known.object = object
            }
            _ => {
                self.is_changed = true;
                objects.insert(key, Tracked { object, revision: 0, precedence, settled: None });
            }
        }
    }

    /// Returns the contents, unless nothing has changed.
    pub fn take(&mut self) -> Option<Contents> {
        if !std::mem::take(&mut self.is_changed) {
            return None;
        }
        let mut all: Vec<_> = self.scopes.iter_mut().flat_map(|scope| &mut scope.objects).collect();
        all.sort_by_key(|(key, tracked)| {
            (tracked.object.creation_timestamp().map(|time| time.0), *key)
        });
        let mut edited: Vec<_> =
            all.iter_mut().filter(|(_, tracked)| tracked.revision == 0).collect();
        edited.sort_by_key(|(_, tracked)| tracked.precedence);
        for (_, tracked) in edited {
            self.revisions += 1;
            tracked.revision = self.revisions;
        }

        let mut contents = Contents::default();
        for (_, tracked) in all {
            contents.edits.push(Edit {
                object: tracked.object.clone(),
                revision: tracked.revision,
                is_established: tracked.precedence == Precedence::Accepted,
            });
        }
        for (index, scope) in self.scopes.iter().enumerate() {
            contents.unlistable.extend(scope.failure.clone().map(|cause| (index, cause)));
        }
        Some(contents)
    }

    pub fn contains(&self, object: &Object) -> bool {
        let key = object.key();
        self.scopes.iter().any(|scope| scope.objects.contains_key(&key))
    }

    pub fn tracked(&mut self) -> impl Iterator<Item = &mut Tracked> {
        self.scopes.iter_mut().flat_map(|scope| scope.objects.values_mut())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn object(name: &str, status: Value) -> Object {
        let metadata =
            json!({"name": name, "generation": 2, "annotations": {"weir/domain": "edge"}});
        serde_json::from_value(json!({"metadata": metadata, "status": status})).unwrap()
    }

    #[test]
    fn what_other_replicas_have_accepted_claims_its_rules_first() {
        let status = |state, generation, domain| json!({"state": state, "observedGeneration": generation, "domain": domain, "conditions": []});
        let mut cache = Cache::new(1);
        let listing = vec![
            object("a", status("REJECTED", 2, "edge")),
            object("b", status("ACCEPTED", 1, "edge")),
            object("c", status("ACCEPTED", 2, "another")),
            object("d", status("ACCEPTED", 2, "edge")),
            object("e", json!({"state": "ACCEPTED", "observedGeneration": "2"})),
        ];
        cache.apply(0, Change::Listed(listing));
        for name in ["g", "f"] {
            cache.apply(0, Change::Put(Box::new(object(name, Value::Null))));
        }
        let mut edits = cache.take().unwrap().edits;
        edits.sort_by_key(|edit| edit.revision);
        let order: String = edits.iter().map(|edit| edit.object.name_any()).collect();
        assert!(edits[1].is_established && !edits[2].is_established);
        assert_eq!(order, "debcagf");
    }

    #[test]
    fn a_scope_that_cannot_be_listed_holds_up_no_other_but_one_must_be_listed() {
        let mut cache = Cache::new(2);
        assert!(!cache.apply(0, Change::Unlistable("gone".into())));
        assert!(!cache.apply(1, Change::Unlistable("gone".into())));
        assert!(cache.apply(1, Change::Listed(Vec::new())));
        assert_eq!(cache.take().unwrap().unlistable, [(0, "gone".to_owned())]);
        assert!(!cache.apply(1, Change::Unlistable("gone".into())));
        assert!(cache.apply(0, Change::Listed(Vec::new())));
        assert_eq!(cache.take().unwrap().unlistable, []);
    }
}
