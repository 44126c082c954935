//! Bounds the memory that the rules of all resources take together.

use std::sync::{Arc, Weak};

use super::object::Object;
use crate::config::{Message, message};
use crate::policy::Resource;

/// A resource of up to this size may use the last quarter of the budget.
const SMALL_BYTES: usize = 1 << 20;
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
    file: Arc<str>,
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

    /// Says why there is no room for a new version of the resource at `file`, if there is none.
    pub fn check(&self, file: &str, bytes: usize) -> Result<(), Message> {
        let (mut others, mut replaced) = (0, 0);
        for charge in self.charges.iter().filter(|charge| charge.resource.strong_count() > 0) {
            if *charge.file == *file {
                replaced = replaced.max(charge.bytes);
            } else {
                others += charge.bytes;
            }
        }
        let most = if bytes <= SMALL_BYTES { self.max_bytes } else { self.max_bytes / 4 * 3 };
        // An edit that makes a resource no larger must always be possible.
        if others + bytes <= most || bytes <= replaced {
            return Ok(());
        }
        let mib = |bytes: usize| Message::harmless(format!("{:.1}", bytes as f64 / 1_048_576.0));
        Err(message!(
            "its rules need {} MiB of memory, and only {} MiB of --kubernetes-max-mib is left for \
             a resource of that size; regexes with Unicode classes take the most",
            mib(bytes),
            mib(most.saturating_sub(others))
        ))
    }

    pub fn charge(&mut self, resource: &Arc<Resource>, bytes: usize) {
        self.charges.retain(|charge| charge.resource.strong_count() > 0);
        let file = resource.origin.file.clone();
        self.charges.push(Charge { resource: Arc::downgrade(resource), file, bytes });
    }
}
