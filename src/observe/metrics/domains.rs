//! Descriptors that named an unknown domain, for a bounded number of domains.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::labels::sanitize;
use crate::policy::SafeText;

const MAX_DOMAINS: usize = 100;

/// How many descriptors have named each unknown domain.
#[derive(Default)]
pub struct UnknownDomains(Mutex<BTreeMap<String, u64>>);

impl UnknownDomains {
    pub fn add(&self, domain: &SafeText, descriptors: u64) {
        let mut totals = self.0.lock();
        let has_room = totals.len() < MAX_DOMAINS || totals.contains_key(&**domain);
        let name = if has_room { domain } else { "_other" };
        match totals.get_mut(name) {
            Some(total) => *total += descriptors,
            None => {
                totals.insert(name.into(), descriptors);
            }
        }
    }

    pub(super) fn totals(&self) -> BTreeMap<String, u64> {
        let mut totals = BTreeMap::new();
        for (domain, total) in self.0.lock().iter() {
            *totals.entry(sanitize(domain)).or_default() += total;
        }
        totals
    }
}
