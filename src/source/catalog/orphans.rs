//! Finds the last good version of a document that a bad edit has left without its id.

use std::collections::{HashMap, HashSet};

use super::version::{SetState, Version};
use crate::config::{Body, Document, Id};
use crate::policy::Resource;

/// The versions in force whose ids their set no longer has. Each was deleted, edited, or broken.
pub struct Orphans<'a> {
    orphans: Vec<Orphan<'a>>,
    ids_before: &'a HashSet<Id>,
}

struct Orphan<'a> {
    version: &'a Version,
    /// Whether the version lost its id in this edit, and not in an earlier one.
    is_recent: bool,
    /// The well-formed document that has one of the version's top-level keys now.
    successor: Option<&'a Id>,
}

impl<'a> Orphans<'a> {
    pub fn new(before: &'a SetState, ids_now: &HashSet<Id>, documents: &'a [Document]) -> Self {
        let lost: Vec<_> =
            before.in_force.iter().filter(|version| !ids_now.contains(&version.id)).collect();
        let mut owners = HashMap::new();
        if !lost.is_empty() {
            for document in documents {
                if let (Id::Domain(..), Body::Rules(resource)) = (&document.id, &document.body) {
                    owners.extend(top_level(resource).map(|step| (step, &document.id)));
                }
            }
        }
        let orphans = lost.into_iter().map(|version| Orphan {
            version,
            is_recent: before.ids.contains(&version.id),
            successor: top_level(&version.resource).find_map(|step| owners.get(&step).copied()),
        });
        Self { orphans: orphans.collect(), ids_before: &before.ids }
    }

    /// Takes the versions that this rejected document may once have been.
    pub fn claim(&mut self, rejected: &Id) -> Vec<&'a Version> {
        // A version that went missing while the rejected document stayed the same was deleted.
        let is_new = !self.ids_before.contains(rejected);
        let may_be_earlier_version = |orphan: &mut Orphan<'_>| {
            let is_same_sort = match (rejected, &orphan.version.id) {
                (Id::Nameless(_), _) => true,
                (Id::Domain(domain, _), Id::Domain(other, _)) => domain == other,
                _ => false,
            };
            is_same_sort
                && (is_new || !orphan.is_recent)
                && orphan.successor.is_none_or(|successor| successor == rejected)
        };
        self.orphans.extract_if(.., may_be_earlier_version).map(|orphan| orphan.version).collect()
    }
}

fn top_level(resource: &Resource) -> impl Iterator<Item = (&str, &str, Option<&str>)> {
    let steps = resource.tree.nodes().iter().map(|node| &node.step);
    steps.map(|step| (&*resource.domain, &*step.key, step.test.text()))
}
