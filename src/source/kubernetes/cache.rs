//! The objects as the watches have reported them, each with its compiled document.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kube::ResourceExt;
use serde_json::Value;

use super::object::Object;
use crate::config::{self, Body, DOMAIN_ANNOTATION, one_line, trespass};
use crate::source::Unit;

pub struct Cache {
    /// One for each watch.
    scopes: Vec<Scope>,
    is_changed: bool,
    revisions: u64,
}

#[derive(Default)]
struct Scope {
    objects: HashMap<String, Tracked>,
    is_listed: bool,
}

pub enum Change {
    /// It takes effect whole, so a new list never drops a rule for a moment.
    Listed(Vec<Object>),
    Put(Box<Object>),
    Deleted(Box<Object>),
}

pub struct Tracked {
    pub object: Object,
    pub unit: Unit,
    /// The last status of ours that the object is known to have had.
    pub settled: Option<Value>,
}

fn key(object: &Object) -> String {
    format!("{}/{}", object.namespace().unwrap_or_default(), object.name_any())
}

impl Cache {
    pub fn new(scopes: usize) -> Self {
        Self {
            scopes: (0..scopes).map(|_| Scope::default()).collect(),
            is_changed: true,
            revisions: 0,
        }
    }

    /// Says whether there are new units to take.
    pub fn apply(&mut self, scope: usize, change: Change) -> bool {
        let own = &mut self.scopes[scope];
        match change {
            Change::Listed(listing) => {
                let listed: HashSet<String> = listing.iter().map(key).collect();
                self.is_changed |=
                    own.objects.extract_if(|key, _| !listed.contains(key)).count() > 0;
                own.is_listed = true;
                listing.into_iter().for_each(|object| self.put(scope, object));
            }
            Change::Put(object) => self.put(scope, *object),
            Change::Deleted(object) => {
                self.is_changed |= own.objects.remove(&key(&object)).is_some()
            }
        }
        self.is_changed && self.scopes.iter().all(|scope| scope.is_listed)
    }

    fn put(&mut self, scope: usize, object: Object) {
        let (objects, key) = (&mut self.scopes[scope].objects, key(&object));
        match objects.get_mut(&key) {
            Some(known)
                if known.object.document == object.document
                    && known.object.uid() == object.uid() =>
            {
                known.object = object
            }
            _ => {
                (self.is_changed, self.revisions) = (true, self.revisions + 1);
                let unit = compile(&key, &object, self.revisions);
                objects.insert(key, Tracked { object, unit, settled: None });
            }
        }
    }

    /// Oldest first, since the earlier of two documents wins a conflict. `None` if nothing changed.
    pub fn take_units(&mut self) -> Option<Vec<Unit>> {
        let mut all: Vec<_> = std::mem::take(&mut self.is_changed)
            .then(|| self.scopes.iter().flat_map(|scope| &scope.objects).collect())?;
        all.sort_by_key(|(key, tracked): &(&String, &Tracked)| {
            (tracked.object.creation_timestamp().map(|time| time.0), *key)
        });
        Some(all.into_iter().map(|(_, tracked)| tracked.unit.clone()).collect())
    }

    pub fn tracked(&mut self) -> impl Iterator<Item = &mut Tracked> {
        self.scopes.iter_mut().flat_map(|scope| scope.objects.values_mut())
    }
}

fn compile(key: &str, object: &Object, revision: u64) -> Unit {
    let place: Arc<str> = format!("kubernetes:{key}").into();
    let namespace = object.namespace().unwrap_or_default();
    let mut json = object.document.clone();
    let ignored = json.pointer_mut("/spec/raw/domain").and_then(|domain| {
        let cause = trespass(&namespace, domain.as_str()?)?;
        Some(one_line(&format!("{place}: `raw.domain: {}` is ignored: it {cause}", domain.take())))
    });
    let mut documents = config::read_json(&place, &json);
    for document in &mut documents {
        document.warnings.extend(ignored.clone());
        if let Body::Rules(resource) = &document.body
            && let Some(cause) = trespass(&namespace, &resource.domain)
        {
            document.body = Body::Rejected(one_line(&format!(
                "{place}: {}: `{DOMAIN_ANNOTATION}: {}` {cause}",
                document.name, resource.domain
            )));
        }
    }
    // With the uid, an object that is deleted and made again has no last good version.
    Unit {
        name: format!("{place} {}", object.uid().unwrap_or_default()).into(),
        documents: documents.into(),
        revision,
    }
}
