//! The entries that say who is calling.

use crate::policy::{Entry, Match, Request, RuleKind, ValueTest};

/// Envoy's own actions send a client's address and its subnet under these keys.
const ADDRESS_KEY: &str = "remote_address";
const SUBNET_KEY: &str = "masked_remote_address";

/// The descriptor keys that hold the client's address, user, tenant, API key and endpoint class.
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
            ip: ADDRESS_KEY.into(),
            user: "user_id".into(),
            tenant: "tenant_id".into(),
            api_key: "api_key".into(),
            class: "class".into(),
        }
    }
}

impl Identities {
    /// Whether the counter belongs to one user, API key, address or subnet, and not to a whole
    /// tenant.
    pub fn is_per_caller(&self, found: &Match<'_>) -> bool {
        let keys = [&*self.user, &*self.api_key, &*self.ip, ADDRESS_KEY];
        let counts_each_address = found.rule.steps.iter().any(|step| match step.test {
            ValueTest::Ranges { shared, .. } => !shared,
            // A rule for one subnet, such as Envoy Gateway's for `0.0.0.0/0`, is shared by everyone
            // in it.
            ValueTest::Exact(_) => false,
            _ => *step.key == *SUBNET_KEY && !step.is_shared(),
        });
        found.rule.kind == RuleKind::Quota
            || counts_each_address
            || keys.iter().any(|key| found.is_keyed_by(key))
    }
}

impl Request {
    /// Returns every entry with this key, in any descriptor, with the index of its descriptor.
    pub fn entries<'a>(&'a self, key: &str) -> impl Iterator<Item = (usize, &'a Entry)> {
        let all = self.descriptors.iter().enumerate().flat_map(|(index, descriptor)| {
            descriptor.entries.iter().map(move |entry| (index, entry))
        });
        all.filter(move |(_, entry)| entry.key == key.as_bytes())
    }
}
