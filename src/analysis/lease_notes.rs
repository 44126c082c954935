//! Says in words what a call does to slots, reservations and bans, for `explain`.

use humantime::format_duration;

use crate::policy::{Cost, Limit, Match, NO_LEASE, Policy, QuotaGroups, Request};

/// An explanation shows this in place of a lease's id, which is a secret.
pub const ID_PLACEHOLDER: &str = "(the id)";

/// Whether the answer to this call has a lease's id, if the call is allowed.
pub fn takes_leases(policy: &Policy, request: &Request) -> bool {
    let matches = policy.matches(request);
    let groups = QuotaGroups::new(request, &matches, false);
    let takes_one = |found: &Match<'_>| {
        let Some(limit) = found.limit.filter(|_| found.applies()) else { return false };
        limit.is_in_flight()
            || is_reserving_check(request, found) && !is_alternative(found, &groups)
    };
    !request.ends_leases() && matches.iter().any(takes_one)
}

fn is_reserving_check(request: &Request, found: &Match<'_>) -> bool {
    found.limit.is_some_and(|limit| limit.reserve > 0)
        && request.cost(&request.descriptors[found.descriptor]) == Cost::Check
}

fn is_alternative(found: &Match<'_>, groups: &QuotaGroups<'_>) -> bool {
    groups.groups.len() > 1 && found.is_in_quota_group(false) && !found.rule.shadow
}

/// Says what the descriptor at this index does to leases.
pub fn of_descriptor(
    request: &Request,
    index: usize,
    matches: &[Match<'_>],
    groups: &QuotaGroups<'_>,
) -> Vec<String> {
    let mut notes = Vec::new();
    let ids = &request.descriptors[index].lease_ids;
    if ids.iter().any(|id| id != NO_LEASE) {
        notes.push("ends the leases that the request took".into());
    } else if !ids.is_empty() {
        notes.push("says that the request took no lease, so it ends none".into());
    }
    for found in matches.iter().filter(|found| found.descriptor == index && found.applies()) {
        let note = effect(request, found, groups);
        notes.extend(note.filter(|note| !notes.contains(note)));
    }
    notes
}

fn effect(request: &Request, found: &Match<'_>, groups: &QuotaGroups<'_>) -> Option<String> {
    let limit = found.limit.filter(Limit::has_leases)?;
    let cost = request.stated_cost(&request.descriptors[found.descriptor]);
    if request.ends_leases() {
        let mut ids = request.descriptors.iter().flat_map(|descriptor| &descriptor.lease_ids);
        let replaces = limit.reserve > 0 && cost.is_some() && ids.any(|id| id != NO_LEASE);
        replaces.then(|| "its cost replaces the request's reservation".into())
    } else if limit.is_in_flight() {
        Some("takes one slot, whatever its cost".into())
    } else if !is_reserving_check(request, found) {
        cost.map(|_| "has no lease id, so its cost replaces the oldest reservation".into())
    } else if is_alternative(found, groups) {
        Some("reserves nothing, since the call has several quota groups".into())
    } else {
        Some(format!("reserves {}", limit.reserve))
    }
}

/// Says how long the limit's leases and bans last.
pub fn of_limit(limit: Limit, is_shadow: bool) -> Vec<String> {
    let mut notes = Vec::new();
    let timeout = format_duration(limit.lease_timeout());
    if limit.is_in_flight() {
        notes.push(format!("a request holds its slot until it ends, or for at most {timeout}"));
    } else if limit.reserve > 0 {
        notes.push(format!(
            "a check holds {} until the real cost replaces it; if none comes within {timeout}, that much stays charged",
            limit.reserve
        ));
    }
    if let Some(ban) = limit.ban() {
        let denies = if is_shadow { "would deny" } else { "denies" };
        notes.push(format!(
            "once it {denies} a request, it {denies} all of that counter's requests for {}",
            format_duration(ban)
        ));
    }
    notes
}
