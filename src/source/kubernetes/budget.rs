//! Bounds the memory that the rules of all resources take together.

use std::sync::{Arc, Weak};

use super::cache::Edit;
use super::object::Object;
use crate::config::{Message, message};
use crate::policy::Resource;

/// The last quarter of the budget is kept for namespaces that use no more than one such part of it.
const SMALL_SHARES: usize = 64;
/// An edit that adds no more than this may use the last quarter too, so that a number can be changed.
const SMALL_GROWTH_BYTES: usize = 256;
/// A descriptor, a limit or an action takes about this much, beside its text.
const BYTES_PER_MAPPING: usize = 400;
/// The text is held for the watch and for other replicas, and its strings are in the rules.
const COPIES_OF_TEXT: usize = 3;

pub struct Budget {
    max_bytes: usize,
    charges: Vec<Charge>,
}

/// A charge lasts for as long as anything holds the rules, so it covers last good versions too.
struct Charge {
    resource: Weak<Resource>,
    namespace: Option<String>,
    name: Option<String>,
    bytes: usize,
}

/// Returns about how much memory the object's compiled rules take.
pub fn estimate(object: &Object, resource: &Resource) -> usize {
    let mappings = memchr::memchr_iter(b'{', object.document.as_bytes()).count();
    resource.regex_bytes + mappings * BYTES_PER_MAPPING + object.document.len() * COPIES_OF_TEXT
}

impl Budget {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, charges: Vec::new() }
    }

    /// Says why there is no room for the rules of this edit, if there is none.
    pub fn check(&self, edit: &Edit, bytes: usize) -> Result<(), Message> {
        let wanted = &edit.object.metadata;
        let (mut others, mut neighbours, mut replaced) = (0, 0, 0);
        for charge in self.charges.iter().filter(|charge| charge.resource.strong_count() > 0) {
            if charge.namespace != wanted.namespace {
                others += charge.bytes;
            } else if charge.name != wanted.name {
                neighbours += charge.bytes;
            } else {
                replaced = replaced.max(charge.bytes);
            }
        }
        // What fitted on other replicas must fit here, in whatever order it is charged.
        let may_use_all = edit.is_established
            || neighbours + bytes <= self.max_bytes / SMALL_SHARES
            || replaced > 0 && bytes <= replaced + SMALL_GROWTH_BYTES;
        let most = if may_use_all { self.max_bytes } else { self.max_bytes / 4 * 3 };
        let left = most.saturating_sub(others + neighbours);
        if bytes <= left.max(replaced) {
            return Ok(());
        }
        Err(message!(
            "its rules need {} KiB of memory, and only {} KiB of --kubernetes-max-mib is left for \
             this namespace; regexes with Unicode classes take the most",
            bytes.div_ceil(1024),
            left / 1024
        ))
    }

    pub fn charge(&mut self, object: &Object, resource: &Arc<Resource>) {
        self.charges.retain(|charge| charge.resource.strong_count() > 0);
        self.charges.push(Charge {
            resource: Arc::downgrade(resource),
            namespace: object.metadata.namespace.clone(),
            name: object.metadata.name.clone(),
            bytes: estimate(object, resource),
        });
    }
}
