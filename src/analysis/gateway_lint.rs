//! Finds what does not line up between the rules and Envoy's own config.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashSet;

use super::lint::{is_typo, lint};
use super::query_escapes;
use crate::envoy::Gateway;
use crate::policy::{Policy, Resource, RuleSet, Secrets};

const MAX_FINDINGS: usize = 50;

/// What `check` says of Envoy's config.
pub struct Findings {
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

pub fn lint_gateway(policy: &Policy, gateway: &Gateway, secrets: &Secrets) -> Findings {
    let mut warnings = gateway.findings.clone();
    if gateway.filters.is_empty() {
        warnings.push(
            "no route has both a rate limit filter and actions, so Envoy limits nothing".into(),
        );
    }
    warnings.extend(unknown_domains(policy, gateway));
    let joined = with_actions_of(gateway, policy);
    warnings.extend(lint(&joined, secrets).concat());

    let reached: RuleSet = gateway.entries().flat_map(|entry| entry.reach(policy)).collect();
    let with_actions = joined.resources().iter().filter(|resource| !resource.actions.is_empty());
    let called: HashSet<&str> = with_actions.map(|resource| &*resource.domain).collect();
    let uncalled = policy.resources().iter().filter(|resource| {
        !called.contains(&*resource.domain)
            && resource.rules().next().is_some()
            && resource.rules().all(|rule| !reached.contains(&rule.address()))
    });
    for Resource { origin, name, domain, .. } in uncalled.map(|one| &**one).take(MAX_FINDINGS) {
        warnings.push(format!(
            "{origin}: {name}: its rules never apply, since Envoy sends nothing to the domain `{domain}`"
        ));
    }
    Findings { warnings, notes: query_escapes(&joined, secrets) }
}

fn unknown_domains(policy: &Policy, gateway: &Gateway) -> Vec<String> {
    let known = policy.domain_names();
    let (mut warnings, mut seen) = (Vec::new(), HashSet::new());
    for entry in gateway.entries().filter(|entry| entry.target(policy).is_none()) {
        // A descriptor that returns a lease needs no rule, and one that Weir cannot see may have a scope.
        let is_known = !entry.written.only_returns_lease() && !entry.written.has_unknown_action();
        if is_known && seen.len() < MAX_FINDINGS && seen.insert(&entry.domain) {
            let advice = match known.iter().find(|name| is_typo(name, &entry.domain)) {
                Some(name) => format!("; the rules spell it `{name}`"),
                None => format!("; the rules have {}", known[..known.len().min(5)].join(", ")),
            };
            warnings.push(format!(
                "{}: Envoy sends these actions to the domain `{}`, which has no rules{advice}",
                entry.written.origin, entry.domain
            ));
        }
    }
    warnings
}

/// Returns a policy with the same rules, in which each domain has Envoy's actions in place of its own.
fn with_actions_of(gateway: &Gateway, policy: &Policy) -> Policy {
    let mut joined = Policy::default();
    // These resources are in one policy already, so none clashes with another.
    for resource in policy.resources() {
        let _ = joined.add(&Arc::new(resource.without_actions()));
    }
    for resource in policy.resources() {
        let _ = joined.add_second_domain(resource);
    }
    let mut by_domain: BTreeMap<Arc<str>, Vec<_>> = BTreeMap::new();
    for (domain, list) in gateway.entries().filter_map(|entry| entry.target(policy)) {
        by_domain.entry(domain.name.clone()).or_default().push(list);
    }
    for (domain, actions) in by_domain {
        let name = domain.to_string();
        let _ = joined.add(&Arc::new(Resource { name, domain, actions, ..Resource::default() }));
    }
    joined
}
