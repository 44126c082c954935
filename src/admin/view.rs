//! This replica's copy of the records.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::allowlist::Allowlist;
use super::override_table::OverrideTable;
use super::quotas::Tiers;
use super::{RuntimeLimit, Subject};
use crate::policy::{Node, Rule};

#[derive(Default)]
pub struct View {
    pub limits: BTreeMap<String, (RuntimeLimit, Arc<Node>)>,
    pub allowlist: Allowlist,
    pub overrides: OverrideTable,
    /// Each API key's tier, as a rule.
    pub quotas: HashMap<Box<[u8]>, Arc<Rule>>,
}

#[derive(Default)]
pub struct Applied {
    pub limits_changed: bool,
    pub unreadable: Vec<String>,
}

impl View {
    pub fn apply(&mut self, records: &[(String, Option<String>)], tiers: &Tiers) -> Applied {
        let mut applied = Applied::default();
        for (name, value) in records {
            applied.limits_changed |= name.starts_with("limit/");
            if self.apply_one(name, value.as_deref(), tiers).is_none() {
                applied.unreadable.push(name.clone());
            }
        }
        applied
    }

    /// How many of its runtime limits, and of its quotas, the other lacks.
    pub fn missing_from(&self, other: &Self) -> (usize, usize) {
        (
            self.limits.keys().filter(|id| !other.limits.contains_key(*id)).count(),
            self.quotas.keys().filter(|key| !other.quotas.contains_key(*key)).count(),
        )
    }

    fn apply_one(&mut self, name: &str, value: Option<&str>, tiers: &Tiers) -> Option<()> {
        match (name.split_once('/')?, value) {
            (("limit", id), None) => drop(self.limits.remove(id)),
            (("limit", id), Some(json)) => {
                let limit: RuntimeLimit = serde_json::from_str(json).ok()?;
                let node = limit.node()?;
                self.limits.insert(id.into(), (limit, node));
            }
            (("quota", key), None) => drop(self.quotas.remove(key.as_bytes())),
            (("quota", key), Some(json)) => drop(
                self.quotas
                    .insert(key.as_bytes().into(), tiers.rule(&serde_json::from_str(json).ok()?)),
            ),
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
