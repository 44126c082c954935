//! Adds what Envoy needs to return a lease's id to Weir when a request ends.
//!
//! Envoy keeps the id from Weir's first answer in its dynamic metadata, and a `metadata` action reads
//! it from there.

use super::filter::{Filter, RateLimitEntry};
use crate::policy::{
    Action, HitsAddend, LEASE_KEY, Limit, MetadataKey, MetadataSource, NO_LEASE, Policy, Rule,
    RuleSet,
};

/// A filter keeps the dynamic metadata of Weir's answers here, unless it is told otherwise.
pub const DEFAULT_NAMESPACE: &str = "envoy.filters.http.ratelimit";

pub fn add_to(filters: &mut [Filter], policy: &Policy) {
    let rules = policy.resources().iter().flat_map(|resource| resource.rules());
    let with_leases = rules.filter(|rule| rule.limit.as_ref().is_some_and(Limit::has_leases));
    let with_leases: RuleSet = with_leases.map(Rule::address).collect();
    if with_leases.is_empty() {
        return;
    }
    let reaches_leases = |entry: &RateLimitEntry| !entry.reach(policy).is_disjoint(&with_leases);
    let has_leases: Vec<bool> =
        filters.iter().map(|filter| filter.rate_limits.iter().any(reaches_leases)).collect();
    let Some(first) = has_leases.iter().position(|has| *has) else { return };

    for (index, filter) in filters.iter_mut().enumerate() {
        // Filters in one namespace would overwrite each other's id. Under `--reserve`, any check gets one.
        let has_checks = filter.rate_limits.iter().any(|entry| entry.written.is_check());
        if index != first && (has_leases[index] || has_checks) {
            move_to_namespace(filter, format!("{DEFAULT_NAMESPACE}.{index}"));
        }
        if has_leases[index] {
            add_actions(filter);
        }
    }
}

fn move_to_namespace(filter: &mut Filter, namespace: String) {
    for (action, _) in filter.rate_limits.iter_mut().flat_map(|entry| &mut entry.actions) {
        if reads_id(action)
            && let Action::Metadata { from, .. } = action
        {
            from.namespace.clone_from(&namespace);
        }
    }
    filter.own_namespace = Some(namespace);
}

/// A late cost that comes with no `weir_lease` entry ends its counter's oldest reservation, so that of
/// a denied request must say that it has no lease. The id also goes in a descriptor of its own, because
/// Envoy drops a descriptor whose cost format gives no number.
fn add_actions(filter: &mut Filter) {
    let for_costs = id_action(filter.namespace(), true);
    let mut needs_default = false;
    for rate_limit in &mut filter.rate_limits {
        let written = &rate_limit.written;
        if !written.on_stream_done || written.has_lease_action() {
            continue;
        }
        match written.cost {
            Some(_) => rate_limit.lease_action = Some(for_costs.clone()),
            // Beside an id, only a stated cost is counted. So another descriptor must mark this call
            // as an end, or it could take a slot.
            None => needs_default = true,
        }
    }
    let is_written = filter.rate_limits.iter().any(|entry| always_returns_id(entry, needs_default));
    if !is_written {
        filter.lease_action = Some(id_action(filter.namespace(), needs_default));
    }
}

/// Whether the entry's author has already written the descriptor that has only the id.
fn always_returns_id(rate_limit: &RateLimitEntry, needs_default: bool) -> bool {
    let written = &rate_limit.written;
    let [action @ Action::Metadata { default, .. }] = &written.actions[..] else { return false };
    reads_id(action)
        && written.on_stream_done
        && !matches!(written.cost, Some(HitsAddend::Format(_)))
        && (default.is_some() || !needs_default)
}

fn reads_id(action: &Action) -> bool {
    let Action::Metadata { source: MetadataSource::Dynamic, from, .. } = action else {
        return false;
    };
    action.is_lease() && from.namespace == DEFAULT_NAMESPACE && from.path == [LEASE_KEY]
}

fn id_action(namespace: &str, has_default: bool) -> Action {
    Action::Metadata {
        key: LEASE_KEY.into(),
        source: MetadataSource::Dynamic,
        from: MetadataKey { namespace: namespace.into(), path: vec![LEASE_KEY.into()] },
        default: has_default.then(|| NO_LEASE.into()),
        skip_if_absent: false,
    }
}
