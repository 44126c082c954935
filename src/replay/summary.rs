//! Turns what was counted into a report.

use std::cmp::Reverse;

use anyhow::bail;

use super::coverage::Gap;
use super::engine::Engine;
use super::feed::Feed;
use super::needs::Needs;
use super::report::{Against, Bans, Change, Report, RuleReport, Time, count};
use super::tally::Tally;
use super::{Totals, warnings};
use crate::policy::{Limit, Rule, RuleKind, SafeText};

/// Routes change while a log is written. More than one request in this many without one means that the
/// log is of another Envoy.
const TOLERATED_WITHOUT_ROUTE: u64 = 100;

pub fn report(
    totals: &Totals,
    feed: &Feed<'_>,
    engine: &Engine<'_>,
    old: Option<&Engine<'_>>,
) -> anyhow::Result<Report> {
    let Some((first, last)) = totals.span else {
        match feed.stats.first_skipped.first() {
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
    } else if feed.stats.skipped > totals.requests {
        Some("most lines of the log were skipped")
    } else if feed.translator.signs.without_route > totals.requests / TOLERATED_WITHOUT_ROUTE {
        Some("more than 1% of the requests have no route in Envoy's config")
    } else if evictions > 0 {
        Some("counters were evicted")
    } else {
        None
    };
    Ok(Report {
        requests: totals.requests,
        skipped: feed.stats.skipped,
        allowed: totals.requests - totals.denied,
        denied: totals.denied,
        late: 0,
        evictions,
        first: Time(first),
        last: Time(last),
        formats: feed.stats.formats.iter().map(|format| format.name()).collect(),
        inconclusive,
        assumptions: warnings::assumptions(&feed.translator),
        warnings: [
            warnings::of_log(feed, &rules, evictions),
            warnings::of_routes(feed, totals.requests),
            warnings::of_leases(feed, &rules, engine),
        ]
        .concat(),
        rules,
        against,
        first_skipped: feed.stats.first_skipped.clone(),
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
    let ways = translator.coverage.ways(needs);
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
            let gap = translator.coverage.gap(rule, &ways, translator.inputs);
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
