//! Tells a gateway which quota groups still have room, so that it can route the request to one.

use serde_json::{Value, json};

use super::Decision;
use crate::policy::{BACKEND_KEY, MODEL_KEY, Match, QuotaGroups, Request, text};

pub struct PassedGroups<'a> {
    groups: QuotaGroups<'a>,
    is_over: Vec<bool>,
}

impl<'a> PassedGroups<'a> {
    pub fn new(
        decision: &Decision,
        request: &'a Request,
        matches: &[Match<'_>],
        all_in_quota_mode: bool,
    ) -> Self {
        let groups = QuotaGroups::new(request, matches, all_in_quota_mode);
        let mut is_over = vec![false; groups.groups.len()];
        for found in decision.exceeded.iter().map(|index| &matches[*index as usize]) {
            if let Some(group) = groups.group_of(found.descriptor) {
                is_over[group] |= found.is_in_quota_group(all_in_quota_mode) && !found.rule.shadow;
            }
        }
        Self { groups, is_over }
    }

    /// Whether the descriptor at this index is in a group that is over.
    pub fn excludes(&self, descriptor: usize) -> bool {
        self.groups.group_of(descriptor).is_some_and(|group| self.is_over[group])
    }

    /// The items of `passedBackends`, in the order of the request.
    pub fn backends(&self) -> Vec<Value> {
        let mut backends = Vec::new();
        for (group, is_over) in self.groups.groups.iter().zip(&self.is_over) {
            if let (Some(backend), false) = (group.backend, is_over) {
                backends
                    .push(json!({BACKEND_KEY: text(backend.name), MODEL_KEY: text(backend.model)}));
            }
        }
        backends
    }
}
