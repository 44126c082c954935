//! Sorts a call's rules in quota mode into groups, one for each backend and model.
//!
//! A group is over if any of its rules is, and the call is denied when every group is over.

use hashbrown::HashMap;

use crate::policy::{Descriptor, Match, Request, RuleKind};

pub const BACKEND_KEY: &str = "backend_name";
pub const MODEL_KEY: &str = "model_name_override";

/// A backend to which a gateway could send the request. A value that the descriptor lacks is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Backend<'a> {
    pub name: &'a [u8],
    pub model: &'a [u8],
}

#[derive(Debug)]
pub struct QuotaGroup<'a> {
    /// A descriptor that names no backend and no model is a group by itself.
    pub backend: Option<Backend<'a>>,
    /// Whether the group has a rule that is not in shadow mode.
    pub can_run_out: bool,
}

/// The quota groups of one request.
#[derive(Debug, Default)]
pub struct QuotaGroups<'a> {
    pub groups: Vec<QuotaGroup<'a>>,
    /// The index of each descriptor's group. The list is empty if no rule is in quota mode.
    by_descriptor: Vec<Option<usize>>,
}

impl<'a> QuotaGroups<'a> {
    /// `all_in_quota_mode` is the global switch. As in envoyproxy/ratelimit, it also puts a descriptor
    /// with no rule in a group.
    pub fn new(request: &'a Request, matches: &[Match<'_>], all_in_quota_mode: bool) -> Self {
        if !all_in_quota_mode && !matches.iter().any(|found| found.rule.quota_mode) {
            return Self::default();
        }
        let count = request.descriptors.len();
        let mut has_rule = vec![false; count];
        let mut has_quota_rule = vec![false; count];
        let mut can_run_out = vec![false; count];
        for found in matches {
            has_rule[found.descriptor] |= found.rule.kind != RuleKind::Quota;
            if found.is_in_quota_group(all_in_quota_mode) {
                has_quota_rule[found.descriptor] = true;
                can_run_out[found.descriptor] |= !found.rule.shadow;
            }
        }

        let mut groups = Vec::new();
        let mut by_descriptor = vec![None; count];
        let mut by_backend = HashMap::new();
        for (index, descriptor) in request.descriptors.iter().enumerate() {
            let is_member = has_quota_rule[index] || all_in_quota_mode && !has_rule[index];
            if !is_member {
                continue;
            }
            let backend = Backend::of(descriptor);
            let group = match backend {
                Some(backend) => *by_backend.entry(backend).or_insert(groups.len()),
                None => groups.len(),
            };
            if group == groups.len() {
                groups.push(QuotaGroup { backend, can_run_out: false });
            }
            groups[group].can_run_out |= can_run_out[index];
            by_descriptor[index] = Some(group);
        }
        Self { groups, by_descriptor }
    }

    /// Returns the index of the group that contains the descriptor at this index.
    pub fn group_of(&self, descriptor: usize) -> Option<usize> {
        self.by_descriptor.get(descriptor).copied().flatten()
    }

    /// Whether some group can never be over, so that no rule in quota mode can deny the call.
    pub fn has_unlimited_group(&self) -> bool {
        self.groups.iter().any(|group| !group.can_run_out)
    }
}

impl Match<'_> {
    pub fn is_in_quota_group(&self, all_in_quota_mode: bool) -> bool {
        self.applies() && self.limit.is_some() && self.rule.is_in_quota_mode(all_in_quota_mode)
    }
}

impl<'a> Backend<'a> {
    /// As in envoyproxy/ratelimit, the last entry with a key wins, and an empty value names nothing.
    fn of(descriptor: &'a Descriptor) -> Option<Self> {
        let mut backend = Self::default();
        for entry in &descriptor.entries {
            if entry.key == BACKEND_KEY {
                backend.name = &entry.value;
            } else if entry.key == MODEL_KEY {
                backend.model = &entry.value;
            }
        }
        (backend != Self::default()).then_some(backend)
    }
}
