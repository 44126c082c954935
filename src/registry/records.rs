//! The admin records, and the form in which they are stored.
//!
//! A record is JSON, under the name `limit/<id>`, `allow/<type>/<identifier>`, `quota/<API key>` or
//! `override/<id>`. The first release ignores the last kind, with a warning.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::allowlist::Allowlist;
use super::overrides::OverrideTable;
use super::quotas::Tiers;
use super::runtime_limits::RuntimeLimit;
use super::subject::Subject;
use crate::policy::{Rule, TreeNode};

pub fn limit_name(id: &str) -> String {
    format!("limit/{id}")
}

pub fn allow_name(subject: &Subject) -> String {
    format!("allow/{}/{subject}", subject.kind().name())
}

pub fn quota_name(api_key: &str) -> String {
    format!("quota/{api_key}")
}

pub fn override_name(id: &str) -> String {
    format!("override/{id}")
}

pub fn to_json(record: &impl serde::Serialize) -> Option<String> {
    // These are plain structs, which cannot fail to serialize.
    Some(serde_json::to_string(record).unwrap_or_default())
}

/// Every record, read and indexed.
#[derive(Default)]
pub struct Records {
    pub limits: BTreeMap<String, (RuntimeLimit, Arc<TreeNode>)>,
    pub allowlist: Allowlist,
    pub overrides: OverrideTable,
    /// Each API key's tier, as a rule.
    pub quotas: HashMap<Box<[u8]>, Arc<Rule>>,
}

impl Records {
    /// A record with no value is deleted. Gives the names of those that it cannot read.
    pub(super) fn apply(
        &mut self,
        records: &[(String, Option<String>)],
        tiers: &Tiers,
    ) -> Vec<String> {
        let mut unreadable = Vec::new();
        for (name, value) in records {
            if self.apply_one(name, value.as_deref(), tiers).is_none() {
                unreadable.push(name.clone());
            }
        }
        unreadable
    }

    /// How many of its runtime limits, and of its quotas, the other lacks.
    pub(super) fn missing_from(&self, other: &Self) -> (usize, usize) {
        (
            self.limits.keys().filter(|id| !other.limits.contains_key(*id)).count(),
            self.quotas.keys().filter(|key| !other.quotas.contains_key(*key)).count(),
        )
    }

    fn apply_one(&mut self, name: &str, value: Option<&str>, tiers: &Tiers) -> Option<()> {
        match (name.split_once('/')?, value) {
            (("limit", id), None) => {
                self.limits.remove(id);
            }
            (("limit", id), Some(json)) => {
                let limit: RuntimeLimit = serde_json::from_str(json).ok()?;
                let node = limit.node()?;
                self.limits.insert(id.into(), (limit, node));
            }
            (("quota", key), None) => {
                self.quotas.remove(key.as_bytes());
            }
            (("quota", key), Some(json)) => {
                let tier = tiers.rule(&serde_json::from_str(json).ok()?);
                self.quotas.insert(key.as_bytes().into(), tier);
            }
            (("override", id), json) => {
                self.overrides.set(id, json.map(serde_json::from_str).transpose().ok()?)
            }
            (("allow", subject), json) => {
                let (kind, identifier) = subject.split_once('/')?;
                let subject =
                    Subject::parse(serde_json::from_value(kind.into()).ok()?, identifier).ok()?;
                self.allowlist.set(subject, json.map(serde_json::from_str).transpose().ok()?);
            }
            _ => return None,
        }
        Some(())
    }
}
