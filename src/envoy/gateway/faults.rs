//! Finds the mistakes in Envoy's config that keep it from limiting, whatever the rules are.

use hashbrown::HashSet;

use super::compile::Place;
use super::written::{EnvoyConfig, FilterChain, FilterKind, Limits, RateLimitFilter, RequestType};
use super::{Listener, Rewrites};
use crate::envoy::Detector;
use crate::policy::Origin;

const MAX_FINDINGS: usize = 50;

fn rate_limit_filters(chain: &FilterChain) -> impl Iterator<Item = &RateLimitFilter> {
    chain.http_filters.iter().filter_map(|filter| match &filter.kind {
        FilterKind::RateLimit(config) => Some(&**config),
        _ => None,
    })
}

/// Says why the chain's filters make no calls, or only calls that fail.
pub fn of_service(config: &EnvoyConfig, chain: &FilterChain) -> Vec<String> {
    let mut findings = Vec::new();
    for filter in rate_limit_filters(chain) {
        let mut add = |cause: &str| findings.push(format!("{}: {cause}", filter.origin));
        if filter.is_off {
            add("the rate limit filter's `filter_enabled` is 0, so it limits nothing");
        } else if filter.request_type == RequestType::Internal && !chain.has_internal_addresses {
            add(
                "the rate limit filter is for internal requests, and without `internal_address_config` there are none",
            );
        } else if let Some(reason) = filter.unmodelled {
            add(&format!("{reason}, so its rules cannot be judged"));
        }
        let Some(cluster) = &filter.cluster else { continue };
        match config.clusters.get(cluster) {
            Some(false) => add(&format!(
                "the rate limit cluster `{cluster}` does not use HTTP/2, so every call fails; give it `http2_protocol_options`"
            )),
            None if !config.clusters.is_empty() && !config.lacks_clusters => {
                add(&format!("there is no cluster `{cluster}`, so every call fails"));
            }
            _ => {}
        }
    }
    findings
}

/// Says which entries never run, or cannot be seen. `used` has the addresses of the others.
pub fn of_unused_entries(listeners: &[Listener], used: &HashSet<usize>) -> Vec<String> {
    let mut findings = Vec::new();
    let mut seen = HashSet::new();
    for Listener { chain, table, .. } in listeners {
        if !seen.insert(std::sync::Arc::as_ptr(table)) {
            continue;
        }
        let mut all = vec![&table.limits];
        for host in &table.hosts {
            // A virtual host that only redirects often has the same settings as the one that serves.
            if host.routes.iter().any(|route| route.forwards() && route.unmodelled.is_none()) {
                all.push(&host.limits);
            }
            all.extend(host.routes.iter().map(|route| &route.limits));
            for route in host.routes.iter().filter(|_| rate_limit_filters(chain).next().is_some()) {
                if let Some(reason) =
                    route.unmodelled.as_ref().filter(|_| findings.len() < MAX_FINDINGS)
                {
                    findings.push(format!(
                        "{}: Weir cannot tell what is sent here: {reason}",
                        route.origin
                    ));
                }
            }
        }
        for limits in all {
            let room = MAX_FINDINGS - findings.len();
            findings.extend(unused(limits, chain, used).into_iter().take(room));
        }
    }
    findings
}

fn unused(limits: &Limits, chain: &FilterChain, used: &HashSet<usize>) -> Vec<String> {
    let mut findings = Vec::new();
    let filters = || rate_limit_filters(chain);
    let no_filter = || format!("the listener `{}` has no rate limit filter", chain.label());
    let mut add = |origin: &Origin, cause: String| {
        findings.push(format!("{origin}: these actions never run: {cause}"));
    };
    for entry in limits.rate_limits.iter().filter(|entry| !used.contains(&entry.address())) {
        let cause = match filters().find(|filter| filter.stage == entry.stage) {
            None if filters().next().is_none() => no_filter(),
            None => format!("no rate limit filter has the stage {}", entry.stage),
            Some(filter) if !filter.rate_limits.is_empty() => {
                format!("the filter at {} has `rate_limits` of its own", filter.origin)
            }
            Some(_) => {
                "on every route, other `rate_limits` take their place or the filter is disabled"
                    .into()
            }
        };
        add(&entry.list.origin, cause);
    }
    for config in &limits.per_filter {
        let Some(per_route) = &config.rate_limit else { continue };
        if !per_route.rate_limits.is_empty()
            && !chain.http_filters.iter().any(|filter| *filter.name == config.name)
        {
            let cause = match filters().next() {
                None => no_filter(),
                Some(_) => format!("no filter has the name `{}`", config.name),
            };
            add(&per_route.origin, cause);
        }
    }
    for filter in limits.per_filter.iter().filter_map(|config| config.inner_filter.as_ref()) {
        let reason = filter.unmodelled.unwrap_or_default();
        findings.push(format!("{}: {reason}, so its rules cannot be judged", filter.origin));
    }
    for entry in limits.rate_limits.iter().filter(|entry| entry.list.cost.is_some()) {
        findings.push(format!(
            "{}: Envoy ignores `hits_addend` here; move the entry to the filter's `rate_limits`, or to its per-route config",
            entry.list.origin
        ));
    }
    findings
}

/// Finds the routes whose requests are logged with another host, path or header than they came with.
pub fn rewrites(listeners: &[Listener]) -> Rewrites {
    let (mut found, mut seen) = (Rewrites::default(), HashSet::new());
    for Listener { chain, table, filters } in listeners {
        if filters.all.is_empty() || !seen.insert(chain.digest) {
            continue;
        }
        let mut kinds = chain.http_filters.iter().map(|filter| &filter.kind);
        let loses_path =
            kinds.any(|kind| matches!(kind, FilterKind::Router { keeps_original_path: false }));
        for (host, filters) in table.hosts.iter().zip(&filters.by_route) {
            if filters.iter().all(Vec::is_empty) {
                continue;
            }
            let mut read: HashSet<&str> =
                host.routes.iter().flat_map(|route| route.test.header_names()).collect();
            read.extend(table.host_header.as_deref());
            read.insert("x-forwarded-for");
            for detector in &chain.manager.detectors {
                if let Detector::Header(name) = detector {
                    read.insert(name);
                }
            }
            for (route, filters) in host.routes.iter().zip(filters) {
                let origin = || route.origin.clone();
                let mut changed = Place { chain, table, host, route }.changed_headers();
                if let Some(name) = changed.find(|name| read.contains(name.as_str())) {
                    found.header.get_or_insert_with(|| (origin(), name.clone()));
                }
                if filters.is_empty() {
                    continue;
                }
                if route.rewrites_host || route.rewrites_path && loses_path {
                    found.host_or_path.get_or_insert_with(origin);
                } else if route.rewrites_path {
                    found.kept_path.get_or_insert_with(origin);
                }
            }
        }
    }
    found
}
