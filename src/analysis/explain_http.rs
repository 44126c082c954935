//! Explains a request that comes through Envoy: its route, and what the actions there make of it.

use hashbrown::HashSet;

use super::explain::{Explanation, MissingEntry, UnsentDescriptor, explain_all};
use super::lease_notes::{self, ID_PLACEHOLDER};
use crate::envoy::gateway::{SkippedRoute, Target};
use crate::envoy::{Doubt, Gateway, HttpRequest, RateLimitEntry, Routing, SampleRequest};
use crate::policy::{Action, LEASE_KEY, MetadataSource, Policy, Rule, RuleSet, Secrets};

/// The entries that may run are listed up to this many.
const MAX_DOUBTED: usize = 20;

/// The error says why Envoy answers the request before any filter.
pub fn explain_http(
    policy: &Policy,
    gateway: &Gateway,
    sample: &SampleRequest,
    secrets: &Secrets,
) -> Result<Explanation, String> {
    let (request, routing) = sample.send(gateway)?;
    let request = with_lease_ids(policy, gateway, &routing, request);
    let mut gaps = Gaps { policy, secrets, not_sent: Vec::new(), missing: Vec::new() };
    let calls = request.requests(
        routing.filters(gateway),
        |_| true,
        |entry, action, miss| {
            let mut reason = miss.reason(&request, secrets, gateway.is_read);
            let adder = entry.added_to_by.as_ref().filter(|_| miss.is_absence(&request));
            if let Some(name) = adder {
                reason += &format!(", unless the filter `{name}` adds it");
            }
            gaps.add(entry, action, reason, miss.is_unknown() || adder.is_some());
            if let Some(last) = gaps.not_sent.last_mut().filter(|_| adder.is_some()) {
                last.awaits_filter |= !action.is_some_and(Action::is_optional);
            }
        },
    );

    let mut unknown = gaps.add_doubts(gateway, &routing);
    if gateway.is_read {
        gaps.add_skipped_routes(gateway, &routing, &request);
        gaps.add_other_routes(gateway, &routing);
    } else {
        unknown.extend(gaps.add_rules_without_actions(gateway));
    }
    let route = if gateway.is_read { describe(gateway, &routing) } else { Vec::new() };
    let script = routing.script().map(Into::into);
    let Gaps { not_sent, missing, .. } = gaps;
    let rules = explain_all(policy, [&calls.before, &calls.after], &missing, true, secrets);
    Ok(Explanation { route, unknown, script, not_sent, ..rules })
}

/// Returns the request as Envoy has it once every filter has allowed it.
fn with_lease_ids(
    policy: &Policy,
    gateway: &Gateway,
    routing: &Routing<'_>,
    mut request: HttpRequest,
) -> HttpRequest {
    for filter in routing.filters(gateway) {
        let calls = request.requests([filter], |_| true, |_, _, _| {}).before;
        if calls.iter().any(|call| lease_notes::takes_leases(policy, call)) {
            let path = [filter.namespace(), LEASE_KEY];
            request.set_metadata(MetadataSource::Dynamic, path, ID_PLACEHOLDER.into());
        }
    }
    request
}

/// Collects the reasons why descriptors are not sent, and why rules are missed.
struct Gaps<'a> {
    policy: &'a Policy,
    secrets: &'a Secrets,
    not_sent: Vec<UnsentDescriptor>,
    missing: Vec<MissingEntry>,
}

impl Gaps<'_> {
    fn add(
        &mut self,
        entry: &RateLimitEntry,
        action: Option<&Action>,
        reason: String,
        unknown: bool,
    ) {
        let drops_descriptor = !action.is_some_and(Action::is_optional);
        if drops_descriptor {
            self.not_sent.push(UnsentDescriptor {
                resource: entry.owner.to_string(),
                actions: self.secrets.hide_actions(&entry.written),
                source: entry.written.origin.to_string(),
                reason: reason.clone(),
                unknown,
                awaits_filter: false,
            });
        }
        let (rules, key) = (entry.reach(self.policy), action.map_or("", Action::key).into());
        self.missing.push(MissingEntry { rules, key, drops_descriptor, unknown, reason });
    }

    fn add_rules(&mut self, rules: RuleSet, reason: String, unknown: bool) {
        let key = String::new();
        self.missing.push(MissingEntry { rules, key, drops_descriptor: false, unknown, reason });
    }

    /// Adds the entries that may run, and returns why Weir cannot tell.
    fn add_doubts(&mut self, gateway: &Gateway, routing: &Routing<'_>) -> Vec<String> {
        let (mut reasons, mut seen) = (Vec::new(), HashSet::new());
        for (filters, doubt) in routing.doubts.iter().filter(|(filters, _)| !filters.is_empty()) {
            let reason = match doubt {
                Doubt::Header(_) => format!("{doubt}; give the request a `host` header"),
                _ => doubt.to_string(),
            };
            for entry in filters.iter().flat_map(|index| &gateway.filters[*index].rate_limits) {
                let reason = format!("Weir cannot tell: {reason}");
                match seen.insert(entry.index) {
                    true if seen.len() <= MAX_DOUBTED => self.add(entry, None, reason, true),
                    true => self.add_rules(entry.reach(self.policy), reason, true),
                    false => {}
                }
            }
            if !reasons.contains(&reason) {
                reasons.push(reason);
            }
        }
        reasons
    }

    /// Adds the entries of the routes that the request would take if an earlier filter added a header.
    fn add_skipped_routes(
        &mut self,
        gateway: &Gateway,
        routing: &Routing<'_>,
        request: &HttpRequest,
    ) {
        let mut seen = HashSet::new();
        for SkippedRoute { header, added_by, filters } in
            routing.skipped_routes(request).unwrap_or_default()
        {
            let reason = format!(
                "its route needs the header {header}, which is absent unless the filter `{added_by}` adds it"
            );
            for entry in filters.iter().flat_map(|index| &gateway.filters[*index].rate_limits) {
                match seen.insert(entry.index) {
                    true if seen.len() <= MAX_DOUBTED => {
                        self.add(entry, None, reason.clone(), true);
                        if let Some(last) = self.not_sent.last_mut() {
                            last.awaits_filter = true;
                        }
                    }
                    true => self.add_rules(entry.reach(self.policy), reason.clone(), true),
                    false => {}
                }
            }
        }
    }

    /// Adds the rules that the request's own route cannot reach.
    fn add_other_routes(&mut self, gateway: &Gateway, routing: &Routing<'_>) {
        let own = routing.filters(gateway).flat_map(|filter| &filter.rate_limits);
        let mut reached: RuleSet = own.flat_map(|entry| entry.reach(self.policy)).collect();
        for entry in gateway.entries() {
            let mut rules = entry.reach(self.policy);
            rules.retain(|rule| reached.insert(*rule));
            if !rules.is_empty() {
                let (owner, origin) = (&entry.owner, &entry.written.origin);
                let reason = format!("this route does not send it; the {owner} does, at {origin}");
                self.add_rules(rules, reason, false);
            }
        }
        let all = self.policy.resources().iter().flat_map(|resource| resource.rules());
        let rest = all.map(Rule::address).filter(|rule| !reached.contains(rule)).collect();
        self.add_rules(rest, "no actions in Envoy's config can reach it".into(), false);
    }

    /// Adds the rules whose actions are only in Envoy's config, and says so if there are any.
    fn add_rules_without_actions(&mut self, gateway: &Gateway) -> Option<String> {
        let targets = gateway.entries().filter_map(|entry| entry.target(self.policy));
        let called: HashSet<&str> = targets.map(|(domain, _)| &*domain.name).collect();
        let resources = self.policy.resources().iter();
        let mut rules = RuleSet::new();
        for resource in resources.filter(|resource| !called.contains(&*resource.domain)) {
            rules.extend(resource.rules().map(Rule::address));
        }
        if rules.is_empty() {
            return None;
        }
        self.add_rules(rules, "Weir cannot tell: its document has no actions".into(), true);
        Some("some rules have no actions; give Envoy's own with --envoy-config, or give the descriptors themselves".into())
    }
}

fn describe(gateway: &Gateway, routing: &Routing<'_>) -> Vec<String> {
    if routing.is_on_free_listener {
        return vec!["no listener that serves this host has rate limits".into()];
    }
    if !routing.doubts.is_empty() {
        return Vec::new();
    }
    let Some(listener) = routing.listener else {
        return vec!["no listener serves this host".into()];
    };
    let mut way = format!("listener {}", listener.chain.label());
    if let Some(host) = routing.host {
        way += &format!(", virtual host {}", host.name);
    }
    if let Some(route) = routing.route {
        way += &format!("{}  ({})", format!(", route {}", route.name).trim_end(), route.origin);
    }
    let end = match routing.route.map(|route| &route.target) {
        _ if routing.lacks_tls => "Envoy redirects the request to HTTPS, before any limit",
        None if routing.host.is_none() => "no virtual host has this host, so Envoy answers 404",
        None => "no route matches, so Envoy answers 404",
        Some(Target::Redirect) => "Envoy does not limit a redirect",
        Some(Target::DirectResponse) => "Envoy does not limit a direct response",
        Some(_) if routing.filters(gateway).next().is_none() => {
            "no rate limit filter has actions here"
        }
        Some(_) => return vec![way],
    };
    vec![way, end.into()]
}
