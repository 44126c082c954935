//! Finds the last good version of a document that a bad edit has left without its id.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::config::{Body, Document, Id, Written};
use crate::policy::Resource;

/// What a document had in force.
pub type Version = (Id, Arc<Resource>, Option<Arc<Written>>);

/// The versions in force whose ids their unit no longer has. Each was deleted, edited, or broken.
pub struct Orphans<'a> {
    orphans: Vec<Orphan<'a>>,
    seen_before: &'a HashSet<Id>,
}

struct Orphan<'a> {
    version: &'a Version,
    /// Whether it lost its id in this edit, and not in an earlier one.
    is_recent: bool,
    /// The well-formed document that has one of its top-level keys now.
    successor: Option<&'a Id>,
}

impl<'a> Orphans<'a> {
    pub fn new(
        in_force: &'a [Version],
        seen_before: &'a HashSet<Id>,
        seen_now: &HashSet<Id>,
        documents: &'a [Document],
    ) -> Self {
        let lost: Vec<_> = in_force.iter().filter(|(id, ..)| !seen_now.contains(id)).collect();
        let mut owners = HashMap::new();
        for document in documents.iter().filter(|_| !lost.is_empty()) {
            if let (Id::Domain(..), Body::Rules(resource)) = (&document.id, &document.body) {
                owners.extend(top_level(resource).map(|step| (step, &document.id)));
            }
        }
        let orphans = lost.into_iter().map(|version @ (id, resource, _)| Orphan {
            version,
            is_recent: seen_before.contains(id),
            successor: top_level(resource).find_map(|step| owners.get(&step).copied()),
        });
        Self { orphans: orphans.collect(), seen_before }
    }

    /// Takes those that this rejected document may once have been.
    pub fn claim(&mut self, rejected: &Id) -> Vec<&'a Version> {
        // One that went missing while the rejected document stayed the same was deleted.
        let is_new = !self.seen_before.contains(rejected);
        let may_be = |orphan: &mut Orphan<'_>| {
            let is_akin = match (rejected, &orphan.version.0) {
                (Id::Nameless(_), _) => true,
                (Id::Domain(domain, _), Id::Domain(other, _)) => domain == other,
                _ => false,
            };
            is_akin
                && (is_new || !orphan.is_recent)
                && orphan.successor.is_none_or(|successor| successor == rejected)
        };
        self.orphans.extract_if(.., may_be).map(|orphan| orphan.version).collect()
    }
}

fn top_level(resource: &Resource) -> impl Iterator<Item = (&str, &str, Option<&str>)> {
    let steps = resource.tree.nodes().iter().map(|node| &node.step);
    steps.map(|step| (&*resource.domain, &*step.key, step.test.text()))
}
