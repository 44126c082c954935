//! The entries that say who is calling.

use super::{Entry, Request};

/// The key of each identity's entry.
#[derive(Clone, Debug)]
pub struct Identities {
    pub ip: String,
    pub user: String,
    pub tenant: String,
    pub api_key: String,
    pub class: String,
}

impl Default for Identities {
    fn default() -> Self {
        Self {
            ip: "remote_address".into(),
            user: "user_id".into(),
            tenant: "tenant_id".into(),
            api_key: "api_key".into(),
            class: "class".into(),
        }
    }
}

impl Request {
    /// Every entry with this key, in any descriptor, with that descriptor's place.
    pub fn entries<'a>(&'a self, key: &str) -> impl Iterator<Item = (usize, &'a Entry)> {
        let all = self.descriptors.iter().enumerate().flat_map(|(index, descriptor)| {
            descriptor.entries.iter().map(move |entry| (index, entry))
        });
        all.filter(move |(_, entry)| entry.key == key.as_bytes())
    }
}
