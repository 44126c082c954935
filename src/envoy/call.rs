//! The calls that Envoy makes for a policy, and the descriptors that it puts in them.

use crate::policy::{Action, ActionList, GENERIC_KEY, Policy, Resource, SCOPE_DOMAINS, SET_MARKER};

/// One call for each request. All resources on their default domains share one.
pub struct Call<'a> {
    pub domain: &'a str,
    pub lists: Vec<(&'a Resource, &'a ActionList)>,
}

pub fn calls(policy: &Policy) -> Vec<Call<'_>> {
    let mut calls: Vec<Call<'_>> = Vec::new();
    for resource in policy.resources().iter().filter(|resource| !resource.actions.is_empty()) {
        let domain = if resource.scoped { SCOPE_DOMAINS[0] } else { &resource.domain };
        let lists = resource.actions.iter().map(|list| (&**resource, list));
        match calls.iter_mut().find(|call| call.domain == domain) {
            Some(call) => call.lists.extend(lists),
            None => calls.push(Call { domain, lists: lists.collect() }),
        }
    }
    calls
}

impl ActionList {
    /// Its actions as Envoy runs them: after the scope entry and the set marker.
    pub fn in_full(&self, resource: &Resource) -> Vec<Action> {
        let (key, value) = (GENERIC_KEY.to_owned(), resource.domain.to_string());
        let scope = match self.only_when.clone() {
            headers if headers.is_empty() => Action::GenericKey { key, value },
            headers => Action::HeaderValueMatch { key, value, expect: true, headers },
        };
        let marker = Action::GenericKey { key: GENERIC_KEY.into(), value: SET_MARKER.into() };
        let lead = [resource.scoped.then_some(scope), self.is_set.then_some(marker)];
        lead.into_iter().flatten().chain(self.actions.iter().cloned()).collect()
    }
}
