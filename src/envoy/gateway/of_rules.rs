//! Makes the model of the Envoy that `weir envoy` writes. It has one route, with all of the actions.

use std::sync::Arc;

use super::written::FilterChain;
use super::{Gateway, Listener, Route, RouteFilters, RouteTable};
use crate::envoy::{Filter, Manager, RateLimitEntry, leases};
use crate::policy::{Action, ActionList, GENERIC_KEY, Policy, Resource, SCOPE_DOMAINS, SET_MARKER};

impl Gateway {
    /// There is one filter for each domain that Envoy calls.
    pub fn of_rules(policy: &Policy, trusted_hops: u32) -> Self {
        let mut filters: Vec<Filter> = Vec::new();
        for resource in policy.resources().iter().filter(|resource| !resource.actions.is_empty()) {
            let domain: Arc<str> = called_domain(resource).into();
            let entry = |written: &ActionList| {
                let (owner, prefix) = (resource.name.as_str().into(), prefix(resource, written));
                RateLimitEntry::new(owner, domain.clone(), prefix, written.clone())
            };
            let rate_limits: Vec<_> = resource.actions.iter().map(entry).collect();
            match filters.iter_mut().find(|filter| filter.domain == domain) {
                Some(filter) => filter.rate_limits.extend(rate_limits),
                None => filters.push(Filter { domain, rate_limits, ..Filter::default() }),
            }
        }
        leases::add_to(&mut filters, policy);

        let all: Vec<usize> = (0..filters.len()).collect();
        let listener = Listener {
            chain: FilterChain {
                manager: Manager::generated(trusted_hops),
                ..FilterChain::default()
            },
            table: Arc::new(RouteTable::of_one(Route::default())),
            filters: Arc::new(RouteFilters { by_route: vec![vec![all.clone()]], all }),
        };
        Self::new(filters, vec![listener])
    }
}

/// All resources on their default domains share one filter, and a scope entry tells them apart.
pub fn called_domain(resource: &Resource) -> &str {
    if resource.scoped { SCOPE_DOMAINS[0] } else { &resource.domain }
}

/// Returns the actions for the scope entry and the set marker, where the entry needs them.
fn prefix(resource: &Resource, written: &ActionList) -> Vec<Action> {
    let (key, value) = (GENERIC_KEY.to_owned(), resource.domain.to_string());
    let scope = match written.only_when.clone() {
        headers if headers.is_empty() => Action::GenericKey { key, value },
        headers => Action::HeaderValueMatch { key, value, expect: true, headers },
    };
    let marker = Action::GenericKey { key: GENERIC_KEY.into(), value: SET_MARKER.into() };
    [resource.scoped.then_some(scope), written.is_set.then_some(marker)]
        .into_iter()
        .flatten()
        .collect()
}
