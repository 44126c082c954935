//! Turns what was counted into a report, with all that makes it less than exact.

use std::cmp::Reverse;

use anyhow::bail;

use super::Totals;
use super::coverage::{Gap, routes};
use super::engine::Engine;
use super::feed::Feed;
use super::log::{Field, Slot};
use super::needs::Needs;
use super::report::{Against, Bans, Change, Report, RuleReport, Time, count};
use super::tally::Tally;
use crate::policy::{Limit, Rule, RuleKind, SafeText};

/// A few long requests are late in any log. More than one in this many means that it is not in order.
const TOLERATED_LATE: u64 = 100;
/// A few requests are in flight when any log stops. More than one in this many means that ends are missing.
const TOLERATED_OPEN: u64 = 10;

pub fn report(
    totals: &Totals,
    feed: &Feed<'_>,
    engine: &Engine<'_>,
    old: Option<&Engine<'_>>,
) -> anyhow::Result<Report> {
    let Some((first, last)) = totals.span else {
        match feed.first_skipped.first() {
            Some(line) => bail!("no line of the log is a request; {line}"),
            None => bail!("the log is empty"),
        }
    };
    let needs = feed.translator.needs;
    let width_ms = totals.timeline.width_ms;
    let (rules, denying) = rules(&needs[0], engine, feed, width_ms);
    let against = old.zip(needs.get(1)).map(|(old, needs)| {
        let (rules, allowing) = self::rules(needs, old, feed, width_ms);
        Against {
            newly_denied: totals.newly_denied,
            newly_allowed: totals.newly_allowed,
            newly_denied_by: denying,
            no_longer_denied_by: allowing,
            old_rules_not_judged: rules.into_iter().filter(|rule| rule.reason.is_some()).collect(),
        }
    });

    let evictions = engine.evictions() + old.map_or(0, Engine::evictions);
    let is_reached = |rule: &RuleReport| rule.hits.is_some_and(|hits| hits > 0);
    let inconclusive = if feed.translator.coverage.has_only_denials() {
        Some("the decision log holds only denials, as it does without --decision-log-all")
    } else if !rules.iter().any(is_reached) {
        Some("no request was judged by any rule")
    } else if feed.late > totals.requests / TOLERATED_LATE {
        Some("more than 1% of the requests were too far out of order")
    } else if evictions > 0 {
        Some("counters were evicted")
    } else {
        None
    };
    Ok(Report {
        requests: totals.requests,
        skipped: feed.skipped,
        allowed: totals.requests - totals.denied,
        denied: totals.denied,
        late: feed.late,
        evictions,
        first: Time(first),
        last: Time(last),
        formats: feed.formats.iter().map(|format| format.name()).collect(),
        inconclusive,
        warnings: warnings(feed, &rules, evictions)
            .into_iter()
            .chain(lease_warnings(feed, &rules, engine))
            .collect(),
        rules,
        against,
        first_skipped: feed.first_skipped.clone(),
        step_seconds: width_ms / 1000,
        timeline: totals.timeline.steps.clone(),
    })
}

/// Returns a report for each rule, and the rules that denied what the other policy allowed. Those
/// with the most denials come first.
fn rules(
    needs: &Needs<'_>,
    engine: &Engine<'_>,
    feed: &Feed<'_>,
    width_ms: u64,
) -> (Vec<RuleReport>, Vec<Change>) {
    let translator = &feed.translator;
    let tallies = &engine.tallies;
    let routes = routes(needs);
    let mut reports = Vec::new();
    let mut changes = Vec::new();
    let idle = Tally::default();
    let mut add = |domain: &str, rule: &Rule, index: Option<usize>, gap: Option<Gap>| {
        let tally = index.map_or(&idle, |index| &tallies.all[index]);
        let gap = gap.or_else(|| unlinked_gap(tally));
        let count = tally.denials.count;
        let judged = count > 0 || gap.as_ref().is_none_or(|gap| !gap.is_total && tally.hits > 0);
        let is_callers_limit = rule.kind == RuleKind::CallerLimit;
        let limit = rule.limit.filter(|_| judged);
        let report = RuleReport {
            domain: SafeText::public(domain),
            rule: translator.options.secrets.title(rule),
            limit: if is_callers_limit { "its own".into() } else { Limit::describe(rule.limit) },
            source: SafeText::public(rule.origin.to_string()),
            shadow: rule.shadow,
            judged,
            reason: gap.map(|gap| gap.reason),
            hits: judged.then_some(tally.hits),
            denied: judged.then_some(if rule.shadow { 0 } else { count }),
            shadow_denied: (judged && rule.shadow).then_some(count),
            bans: limit
                .filter(|limit| limit.ban().is_some())
                .map(|_| Bans { bans: tally.bans, denied_while_banned: tally.denied_while_banned }),
            leases_expired: limit.filter(Limit::has_leases).map(|_| tally.leases_expired),
            who: judged.then(|| tally.denials.summary()),
            usage: index
                .filter(|_| judged)
                .and_then(|index| engine.meter.as_ref()?.usage(index, rule.limit)),
            configured: rule.limit,
            timeline: tally.timeline.widened(width_ms).steps,
        };
        if tally.changes.count > 0 {
            changes.push(Change {
                domain: report.domain.clone(),
                rule: report.rule.clone(),
                limit: report.limit.clone(),
                requests: tally.changes.count,
                who: tally.changes.summary(),
            });
        }
        reports.push(report);
    };
    for resource in needs.policy.resources() {
        for rule in resource.rules() {
            let gap = translator.coverage.gap(rule, &routes, translator.inputs);
            add(&resource.domain, rule, tallies.find(rule.address()), gap);
        }
    }
    if tallies.caller_limits.is_some() {
        add(
            "*",
            &Rule { kind: RuleKind::CallerLimit, ..Rule::default() },
            tallies.caller_limits,
            None,
        );
    }
    reports.sort_by_key(|rule| {
        Reverse((rule.judged, rule.denied, rule.shadow_denied, rule.hits > Some(0)))
    });
    changes.sort_by_key(|change: &Change| Reverse(change.requests));
    (reports, changes)
}

/// A decision log says when a request ended only if the server gave it a lease.
fn unlinked_gap(tally: &Tally) -> Option<Gap> {
    let calls = (tally.unlinked > 0).then(|| count(tally.unlinked, "call"))?;
    Some(Gap {
        is_total: tally.unlinked == tally.leases,
        reason: format!(
            "the server gave no lease to {calls} that it allowed, so the decision log lacks their ends; \
             serve with this rule in shadow mode, or replay an access log that has durations"
        ),
    })
}

fn lease_warnings(feed: &Feed<'_>, rules: &[RuleReport], engine: &Engine<'_>) -> Vec<String> {
    let mut warnings = Vec::new();
    if feed.coarse_times > 0 && feed.translator.needs[0].has_leases {
        warnings.push(format!(
            "{} had whole seconds, so short requests seem to overlap, and leases may deny too many. Log times with milliseconds.",
            count(feed.coarse_times, "time")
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

fn warnings(feed: &Feed<'_>, rules: &[RuleReport], evictions: u64) -> Vec<String> {
    let translator = &feed.translator;
    let requests: u64 = feed.files.iter().map(|file| file.requests).sum();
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
    if feed.late > 0 {
        warnings.push(format!(
            "Left out, as too far out of order: {}. Raise --sort-window, or give joined logs as separate files.",
            count(feed.late, "request")
        ));
    }
    if evictions > 0 {
        warnings.push(format!(
            "Memory was full, so {} started afresh and denials may be too few. Raise --max-counters.",
            count(evictions, "counter")
        ));
    }
    if feed.times_without_zone > 0 {
        let times = count(feed.times_without_zone, "time");
        warnings.push(format!("{times} had no zone, so UTC was assumed."));
    }
    if feed.skipped > requests {
        warnings.push("Most lines were skipped.".into());
    }
    let by_address =
        translator.needs[0].rate_limits.iter().any(|rate_limit| rate_limit.all.has(Slot::ADDRESS));
    if by_address && translator.behind_proxies > requests / 2 {
        warnings.push("Most requests came through a proxy, whose address was taken for the client's. If Envoy trusts it, give --trusted-hops.".into());
    }
    for file in feed.files.iter().filter(|file| file.requests == 0) {
        warnings.push(format!("{} holds no request.", SafeText::public(&file.name)));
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
