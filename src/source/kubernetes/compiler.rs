//! Turns objects into documents, once for each edit, and rejects those that pass the budget.

use std::collections::HashMap;
use std::sync::Arc;

use kube::ResourceExt;
use parking_lot::Mutex;

use super::budget::{Budget, estimate};
use super::cache::Contents;
use super::object::Object;
use crate::config::{
    self, Body, DOMAIN_ANNOTATION, Defaults, Document, Message, domain_ownership_error, message,
};
use crate::source::catalog::DocumentSet;

pub struct Compiler {
    defaults: Defaults,
    budget: Arc<Mutex<Budget>>,
    by_revision: HashMap<u64, Compiled>,
}

pub struct Compiled {
    pub set: DocumentSet,
    /// The bytes that the rules need, if there was no room for them.
    lacks: Option<usize>,
}

impl Compiled {
    fn would_fit(&self, budget: &Budget) -> bool {
        let Some((bytes, document)) = self.lacks.zip(self.set.documents.last()) else {
            return false;
        };
        budget.check(&document.origin.file, bytes).is_ok()
    }
}

impl Compiler {
    pub fn new(defaults: Defaults, budget: Arc<Mutex<Budget>>) -> Self {
        Self { defaults, budget, by_revision: HashMap::new() }
    }

    pub fn awaits_room(&self) -> bool {
        self.by_revision.values().any(|compiled| compiled.lacks.is_some())
    }

    pub fn has_found_room(&self) -> bool {
        let budget = self.budget.lock();
        self.by_revision.values().any(|compiled| compiled.would_fit(&budget))
    }

    /// Returns a set for each object, in the same order.
    pub fn compile(&mut self, contents: &Contents) -> Vec<DocumentSet> {
        let mut known = std::mem::take(&mut self.by_revision);
        // The budget goes to the earliest revisions, as conflicts do.
        let mut in_turn: Vec<_> = contents.objects.iter().collect();
        in_turn.sort_by_key(|(revision, _)| revision);
        for (revision, object) in in_turn {
            let compiled = match known.remove(revision) {
                Some(compiled) if !compiled.would_fit(&self.budget.lock()) => compiled,
                _ => self.compile_and_charge(object, *revision),
            };
            self.by_revision.insert(*revision, compiled);
        }
        let set = |(revision, _): &(u64, _)| self.by_revision[revision].set.clone();
        contents.objects.iter().map(set).collect()
    }

    fn compile_and_charge(&self, object: &Object, revision: u64) -> Compiled {
        let compiled = compile(object, revision, self.defaults, &self.budget);
        for document in compiled.set.documents.iter() {
            if let Body::Rules(resource) = &document.body {
                self.budget.lock().charge(resource, estimate(object, resource));
            }
        }
        compiled
    }
}

/// Returns what messages call the object.
pub fn file_name(object: &Object) -> Arc<str> {
    format!("kubernetes:{}", object.key()).into()
}

/// Compiles an object, and checks that the budget has room for it.
pub fn compile(
    object: &Object,
    revision: u64,
    defaults: Defaults,
    budget: &Mutex<Budget>,
) -> Compiled {
    let file = file_name(object);
    let mut documents = read(&file, object, defaults);
    let mut lacks = None;
    for document in &mut documents {
        let Body::Rules(resource) = &document.body else { continue };
        let bytes = estimate(object, resource);
        if let Err(cause) = budget.lock().check(&file, bytes) {
            let subject = Message::harmless(format!("{file}: {}", document.name));
            document.body = Body::Rejected(message!("{}: {}", subject, cause));
            document.source_text = None;
            lacks = Some(bytes);
        }
    }
    // With the uid, an object that is deleted and made again has no last good version.
    let name = format!("{file} {}", object.uid().unwrap_or_default()).into();
    Compiled { set: DocumentSet { name, documents: documents.into(), revision }, lacks }
}

fn read(file: &Arc<str>, object: &Object, defaults: Defaults) -> Vec<Document> {
    let namespace = object.namespace().unwrap_or_default();
    let mut json: serde_json::Value = match serde_json::from_str(&object.document) {
        Ok(json) => json,
        Err(error) => {
            return vec![Document::unreadable(file, Message::harmless(error.to_string()))];
        }
    };
    let mut ignored = None;
    if let Some(domain) = json.pointer_mut("/spec/raw/domain")
        && let Some(cause) =
            domain.as_str().and_then(|domain| domain_ownership_error(&namespace, domain))
    {
        let domain = domain.take();
        let subject = Message::harmless(format!("{file}: `raw.domain: {domain}`"));
        ignored = Some(message!("{} is ignored: it {}", subject, cause));
    }
    let mut documents = config::read_json(file, &json, defaults);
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
    documents
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each rule takes about 1 KiB.
    fn object(revision: u64, name: &str, rules: usize) -> (u64, Arc<Object>) {
        let rule = |number| json!({"key": "k", "value": format!("v{number}"), "rateLimit": {"unit": "DAY", "requestsPerUnit": 1}});
        let rules: Vec<_> = (0..rules).map(rule).collect();
        let json = json!({"metadata": {"name": name, "namespace": "shop"}, "spec": {"raw": {"descriptors": rules}}});
        (revision, Arc::new(serde_json::from_value(json).unwrap()))
    }

    fn compile(compiler: &mut Compiler, objects: &[&(u64, Arc<Object>)]) -> Vec<DocumentSet> {
        let objects = objects.iter().copied().cloned().collect();
        compiler.compile(&Contents { objects, unlistable: Vec::new() })
    }

    fn accepted(sets: &[DocumentSet]) -> Vec<bool> {
        sets.iter().map(|set| matches!(set.documents[0].body, Body::Rules(_))).collect()
    }

    #[test]
    fn the_resource_that_passes_the_budget_is_rejected_alone_until_there_is_room() {
        let budget = Arc::new(Mutex::new(Budget::new(4 << 20)));
        let compiler = &mut Compiler::new(Defaults::default(), budget);
        let (late, early, small) =
            (object(2, "a", 1800), object(1, "b", 1800), object(3, "c", 900));
        let sets = compile(compiler, &[&late, &early, &small]);
        assert_eq!(accepted(&sets), [false, true, true]);

        // An edit does not need room beside the version that it replaces.
        let edited = object(4, "b", 1850);
        assert_eq!(accepted(&compile(compiler, &[&late, &edited, &small])), [false, true, true]);

        // The rules of a deleted resource count until they are let go.
        assert_eq!(accepted(&compile(compiler, &[&late, &small])), [false, true]);
        assert!(compiler.awaits_room() && !compiler.has_found_room());
        drop(sets);
        assert!(compiler.has_found_room());
        assert_eq!(accepted(&compile(compiler, &[&late, &small])), [true, true]);
        assert!(!compiler.awaits_room());
    }

    #[test]
    fn a_regex_counts_as_what_it_compiles_to() {
        let rules = [json!({"key": "k", "valueRegex": r"(?u)\w{1,32}"})];
        let json = json!({"metadata": {"name": "a", "namespace": "shop"}, "spec": {"raw": {"descriptors": rules}}});
        let object = (1, Arc::new(serde_json::from_value(json).unwrap()));
        for (max_bytes, is_accepted) in [(1 << 20, false), (8 << 20, true)] {
            let budget = Arc::new(Mutex::new(Budget::new(max_bytes)));
            let sets = compile(&mut Compiler::new(Defaults::default(), budget), &[&object]);
            assert_eq!(accepted(&sets), [is_accepted]);
        }
    }
}
