//! Puts into words all that makes a replay less than exact.

use super::engine::Engine;
use super::feed::Feed;
use super::log::{Field, Slot};
use super::report::{RuleReport, count};
use super::translate::Translator;
use crate::envoy::gateway::Rewrites;
use crate::policy::SafeText;

/// A few requests are in flight when any log stops. More than one in this many means that ends are missing.
const TOLERATED_OPEN: u64 = 10;
const MAX_EMPTY_FILES_SHOWN: usize = 5;

/// Says what the figures take for granted.
pub fn assumptions(translator: &Translator<'_>) -> Vec<String> {
    let gateway = translator.needs[0].gateway;
    let mut assumptions = Vec::new();
    if !translator.coverage.has_access_log {
        return assumptions;
    }
    if !gateway.is_read {
        assumptions.push("Every action runs on every request. If Envoy has some on only some routes, give --envoy-config.".into());
    }
    if let Some(name) = gateway.script() {
        assumptions.push(format!(
            "The filter `{name}` runs before the limits, and the log has each request as that filter left it."
        ));
    }
    assumptions
}

pub fn of_routes(feed: &Feed<'_>, requests: u64) -> Vec<String> {
    let translator = &feed.translator;
    let (needs, signs) = (&translator.needs[0], &translator.signs);
    let mut warnings = Vec::new();
    if signs.without_route > 0 {
        warnings.push(format!(
            "Envoy's config has no route for {} that an upstream may have answered, so no rule matched them. Is the log from this Envoy?",
            count(signs.without_route, "request")
        ));
    }
    if translator.coverage.has_access_log {
        warnings.extend(of_rewrites(&needs.gateway.rewrites, feed.stats.lacks_original_path));
    }
    if signs.inbound > 0 && signs.outbound > 0 {
        warnings.push(format!(
            "This is a sidecar's log, and the {} that its service sent were counted too. Give --envoy-config to tell them apart.",
            count(signs.outbound, "outbound request")
        ));
    }
    let by_address = needs.rate_limits.iter().any(|rate_limit| rate_limit.all.has(Slot::ADDRESS));
    if by_address && signs.behind_proxies > requests / 2 {
        warnings.push("Most requests came through a proxy, whose address was taken for the client's. If Envoy trusts it, give --trusted-hops.".into());
    }
    if by_address && signs.too_few_hops > requests / 2 {
        warnings.push("Most requests have fewer hops in x-forwarded-for than --trusted-hops says, so the logged address was taken for the client's.".into());
    }
    warnings
}

fn of_rewrites(rewrites: &Rewrites, lacks_original_path: bool) -> Vec<String> {
    let mut warnings = Vec::new();
    if let Some(origin) = &rewrites.host_or_path {
        warnings.push(format!(
            "The route at {origin} rewrites the host or the path. If the log has them as rewritten, requests may match the wrong route."
        ));
    }
    if let Some(origin) = rewrites.kept_path.as_ref().filter(|_| lacks_original_path) {
        warnings.push(format!(
            "The route at {origin} rewrites the path. If the log has it as rewritten, requests may match the wrong route. Log %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)% in the field `original_path`."
        ));
    }
    if let Some((origin, name)) = &rewrites.header {
        warnings.push(format!(
            "On the route at {origin}, Envoy adds or removes the header {} before the log is written, so requests may match the wrong route or have the wrong address.",
            SafeText::public(name)
        ));
    }
    warnings
}

pub fn of_leases(feed: &Feed<'_>, rules: &[RuleReport], engine: &Engine<'_>) -> Vec<String> {
    let mut warnings = Vec::new();
    if feed.stats.coarse_times > 0 && feed.translator.needs[0].has_leases {
        warnings.push(format!(
            "{} had whole seconds, so short requests seem to overlap, and leases may deny too many. Log times with milliseconds.",
            count(feed.stats.coarse_times, "time")
        ));
    }
    let expired = rules.iter().filter_map(|rule| rule.leases_expired).sum();
    if expired > 0 {
        warnings.push(format!(
            "{} had not ended within `leaseTimeout`. Such a slot is freed, and such a reservation is charged.",
            count(expired, "lease")
        ));
    }
    let links = &engine.links;
    if links.newly_allowed > 0 {
        warnings.push(format!(
            "The log has no end for {} that the server denied and these rules allow. Their leases were ended at once, so denials may be too few.",
            count(links.newly_allowed, "call")
        ));
    }
    if links.open_with_slots > links.with_slots / TOLERATED_OPEN {
        warnings.push(format!(
            "No line ends the slots of {}, so denials may be too many. Give the decision logs of all replicas together.",
            count(links.open_with_slots, "call")
        ));
    }
    warnings
}

pub fn of_log(feed: &Feed<'_>, rules: &[RuleReport], evictions: u64) -> Vec<String> {
    let translator = &feed.translator;
    let requests: u64 = feed.stats.files.iter().map(|file| file.requests).sum();
    let mut warnings = Vec::new();
    let unjudged = rules.iter().filter(|rule| rule.reason.is_some()).count() as u64;
    if unjudged > 0 {
        let rules = count(unjudged, "rule");
        warnings
            .push(format!("The log is not enough for {rules}, so the real denials may differ."));
    }
    if translator.coverage.has_only_denials() {
        warnings.push(
            "The decision log holds only denials. Serve with --decision-log-all to log every call."
                .into(),
        );
    }
    if evictions > 0 {
        warnings.push(format!(
            "Memory was full, so {} started afresh and denials may be too few. Raise --max-counters.",
            count(evictions, "counter")
        ));
    }
    if feed.stats.times_without_zone > 0 {
        let times = count(feed.stats.times_without_zone, "time");
        warnings.push(format!("{times} had no zone, so UTC was assumed."));
    }
    if feed.stats.skipped > requests {
        warnings.push("Most lines were skipped.".into());
    }
    let mut empty = feed.stats.files.iter().filter(|file| file.requests == 0);
    for file in empty.by_ref().take(MAX_EMPTY_FILES_SHOWN) {
        warnings.push(format!("{} holds no request.", SafeText::public(&file.name)));
    }
    if let more @ 1.. = empty.count() {
        warnings.push(format!("The same is true of {}.", count(more as u64, "more file")));
    }
    for Field { name, input } in &translator.options.fields {
        if translator.inputs.find(input).is_none() {
            warnings.push(format!("No action reads {input}, so --field {name} does nothing."));
        } else if !translator.coverage.has_held(input, translator.inputs) {
            warnings.push(format!("No request has the JSON field `{name}` that --field names."));
        }
    }
    warnings
}
