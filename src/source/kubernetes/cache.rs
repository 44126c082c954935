//! Holds the objects as the watches have reported them, each with its compiled document.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kube::ResourceExt;
use serde_json::Value;

use super::object::Object;
use crate::config::{
    self, Body, DOMAIN_ANNOTATION, Defaults, Message, domain_ownership_error, message,
};
use crate::source::catalog::DocumentSet;

pub struct Cache {
    /// Each watch has one scope.
    scopes: Vec<WatchedNamespace>,
    is_changed: bool,
    revisions: u64,
    defaults: Defaults,
}

#[derive(Default)]
struct WatchedNamespace {
    objects: HashMap<String, Tracked>,
    is_listed: bool,
}

pub enum Change {
    /// A list takes effect whole, so a new list never drops a rule for a moment.
    Listed(Vec<Object>),
    Put(Box<Object>),
    Deleted(Box<Object>),
}

pub struct Tracked {
    pub object: Object,
    pub set: DocumentSet,
    /// The last status from this replica that the object is known to have had.
    pub settled: Option<Value>,
}

fn key(object: &Object) -> String {
    format!("{}/{}", object.namespace().unwrap_or_default(), object.name_any())
}

impl Cache {
    pub fn new(scopes: usize, defaults: Defaults) -> Self {
        Self {
            scopes: (0..scopes).map(|_| WatchedNamespace::default()).collect(),
            is_changed: true,
            revisions: 0,
            defaults,
        }
    }

    /// Returns whether there are new sets to take.
    pub fn apply(&mut self, index: usize, change: Change) -> bool {
        let scope = &mut self.scopes[index];
        match change {
            Change::Listed(listing) => {
                let listed: HashSet<String> = listing.iter().map(key).collect();
                let count_before = scope.objects.len();
                scope.objects.retain(|key, _| listed.contains(key));
                self.is_changed |= scope.objects.len() < count_before;
                scope.is_listed = true;
                for object in listing {
                    self.put(index, object);
                }
            }
            Change::Put(object) => self.put(index, *object),
            Change::Deleted(object) => {
                self.is_changed |= scope.objects.remove(&key(&object)).is_some()
            }
        }
        self.is_changed && self.scopes.iter().all(|scope| scope.is_listed)
    }

    fn put(&mut self, index: usize, object: Object) {
        let objects = &mut self.scopes[index].objects;
        let key = key(&object);
        match objects.get_mut(&key) {
            Some(known)
                if known.object.document == object.document
                    && known.object.uid() == object.uid() =>
            {
                known.object = object
            }
            _ => {
                self.is_changed = true;
                self.revisions += 1;
                let set = compile(&key, &object, self.revisions, self.defaults);
                objects.insert(key, Tracked { object, set, settled: None });
            }
        }
    }

    /// Returns all the sets, unless nothing has changed. The oldest comes first, since the earlier of
    /// two documents wins a conflict.
    pub fn take_sets(&mut self) -> Option<Vec<DocumentSet>> {
        if !self.is_changed {
            return None;
        }
        self.is_changed = false;
        let mut all: Vec<_> = self.scopes.iter().flat_map(|scope| &scope.objects).collect();
        all.sort_by_key(|(key, tracked)| {
            (tracked.object.creation_timestamp().map(|time| time.0), *key)
        });
        Some(all.into_iter().map(|(_, tracked)| tracked.set.clone()).collect())
    }

    pub fn tracked(&mut self) -> impl Iterator<Item = &mut Tracked> {
        self.scopes.iter_mut().flat_map(|scope| scope.objects.values_mut())
    }
}

fn compile(key: &str, object: &Object, revision: u64, defaults: Defaults) -> DocumentSet {
    let file: Arc<str> = format!("kubernetes:{key}").into();
    let namespace = object.namespace().unwrap_or_default();
    let mut json = object.document.clone();
    let mut ignored = None;
    if let Some(domain) = json.pointer_mut("/spec/raw/domain")
        && let Some(cause) =
            domain.as_str().and_then(|domain| domain_ownership_error(&namespace, domain))
    {
        let domain = domain.take();
        let subject = Message::harmless(format!("{file}: `raw.domain: {domain}`"));
        ignored = Some(message!("{} is ignored: it {}", subject, cause));
    }
    let mut documents = config::read_json(&file, &json, defaults);
    for document in &mut documents {
        document.warnings.extend(ignored.clone());
        if let Body::Rules(resource) = &document.body
            && let Some(cause) = domain_ownership_error(&namespace, &resource.domain)
        {
            let subject =
                format!("{file}: {}: `{DOMAIN_ANNOTATION}: {}`", document.name, resource.domain);
            document.body = Body::Rejected(message!("{} {}", Message::harmless(subject), cause));
        }
    }
    // With the uid, an object that is deleted and made again has no last good version.
    DocumentSet {
        name: format!("{file} {}", object.uid().unwrap_or_default()).into(),
        documents: documents.into(),
        revision,
    }
}
