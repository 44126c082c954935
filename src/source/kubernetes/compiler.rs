//! Turns objects into documents, once for each edit, and rejects those that pass the budget.

use std::collections::HashMap;
use std::sync::Arc;

use kube::ResourceExt;
use parking_lot::Mutex;

use super::budget::{Budget, estimate};
use super::cache::{Contents, Edit};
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
    /// The edit and the bytes that its rules need, if there was no room for them.
    lacks: Option<(Edit, usize)>,
}

impl Compiled {
    fn would_fit(&self, budget: &Budget) -> bool {
        self.lacks.as_ref().is_some_and(|(edit, bytes)| budget.check(edit, *bytes).is_ok())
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
        let mut in_turn: Vec<_> = contents.edits.iter().collect();
        in_turn.sort_by_key(|edit| edit.revision);
        for edit in in_turn {
            let compiled = match known.remove(&edit.revision) {
                Some(compiled) if !compiled.would_fit(&self.budget.lock()) => compiled,
                _ => self.compile_and_charge(edit),
            };
            self.by_revision.insert(edit.revision, compiled);
        }
        contents.edits.iter().map(|edit| self.by_revision[&edit.revision].set.clone()).collect()
    }

    fn compile_and_charge(&self, edit: &Edit) -> Compiled {
        let compiled = compile(edit, self.defaults, &self.budget);
        for document in compiled.set.documents.iter() {
            if let Body::Rules(resource) = &document.body {
                self.budget.lock().charge(&edit.object, resource);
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
pub fn compile(edit: &Edit, defaults: Defaults, budget: &Mutex<Budget>) -> Compiled {
    let Edit { ref object, revision, is_established } = *edit;
    let file = file_name(object);
    let mut documents = read(&file, object, defaults);
    let mut lacks = None;
    for document in &mut documents {
        let Body::Rules(resource) = &document.body else { continue };
        let bytes = estimate(object, resource);
        if let Err(cause) = budget.lock().check(edit, bytes) {
            let subject = Message::harmless(format!("{file}: {}", document.name));
            document.body = Body::Rejected(message!("{}: {}", subject, cause));
            document.source_text = None;
            lacks = Some((edit.clone(), bytes));
        }
    }
    // With the uid, an object that is deleted and made again has no last good version.
    let name = format!("{file} {}", object.uid().unwrap_or_default()).into();
    Compiled {
        set: DocumentSet { name, documents: documents.into(), revision, is_established },
        lacks,
    }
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
    use serde_json::{Value, json};

    use super::*;

    fn with_rules(revision: u64, key: &str, rules: Vec<Value>) -> Edit {
        let (namespace, name) = key.split_once('/').unwrap();
        let metadata = json!({"name": name, "namespace": namespace});
        let json = json!({"metadata": metadata, "spec": {"raw": {"descriptors": rules}}});
        let object = Arc::new(serde_json::from_value(json).unwrap());
        Edit { object, revision, is_established: false }
    }

    /// Each rule takes about 1 KiB.
    fn edit(revision: u64, key: &str, rules: usize) -> Edit {
        let limit = json!({"unit": "DAY", "requestsPerUnit": 1});
        let rule = |number| json!({"key": "k", "value": format!("v{number}"), "rateLimit": limit});
        with_rules(revision, key, (0..rules).map(rule).collect())
    }

    fn compiler(max_bytes: usize) -> Compiler {
        Compiler::new(Defaults::default(), Arc::new(Mutex::new(Budget::new(max_bytes))))
    }

    fn compile(compiler: &mut Compiler, edits: &[&Edit]) -> Vec<DocumentSet> {
        let edits = edits.iter().copied().cloned().collect();
        compiler.compile(&Contents { edits, unlistable: Vec::new() })
    }

    fn accepted(sets: &[DocumentSet]) -> Vec<bool> {
        sets.iter().map(|set| matches!(set.documents[0].body, Body::Rules(_))).collect()
    }

    #[test]
    fn the_resource_that_passes_the_budget_is_rejected_alone_until_there_is_room() {
        let compiler = &mut compiler(4 << 20);
        let (late, early, small) =
            (edit(2, "n/a", 1800), edit(1, "n/b", 1800), edit(3, "n/c", 900));
        let sets = compile(compiler, &[&late, &early, &small]);
        assert_eq!(accepted(&sets), [false, true, true]);

        // An edit does not need room beside the version that it replaces.
        let edited = edit(4, "n/b", 1850);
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
    fn one_namespace_cannot_take_the_last_quarter_unless_other_replicas_have_it_in_force() {
        let mut edits: Vec<_> = (1..=90).map(|at| edit(at, &format!("greedy/r{at}"), 10)).collect();
        edits.push(edit(91, "modest/a", 10));
        let load =
            |edits: &[Edit]| accepted(&compile(&mut compiler(1 << 20), &Vec::from_iter(edits)));
        assert_eq!(load(&edits)[89..], [false, true]);
        edits[89].is_established = true;
        assert_eq!(load(&edits)[88..], [false, true, true]);
    }

    #[test]
    fn a_regex_counts_as_what_it_compiles_to() {
        let edit = with_rules(1, "n/a", vec![json!({"key": "k", "valueRegex": r"(?u)\w{1,32}"})]);
        for (max_bytes, is_accepted) in [(1 << 20, false), (8 << 20, true)] {
            assert_eq!(accepted(&compile(&mut compiler(max_bytes), &[&edit])), [is_accepted]);
        }
    }
}
