//! This replica's traffic, rules and documents, which the page reads once a second.

use std::time::Instant;

use axum::Json;
use serde_json::{Value, json};

use super::history::{Chart, Totals};
use crate::http::auth::Viewer;
use crate::http::{ApiError, App, State};
use crate::observe::events::Breach;
use crate::policy::{Limit, RuleKind, SafeText, Secrets};
use crate::registry::QUOTA_DOMAIN;
use crate::source;

const MAX_ROWS: usize = 100;

pub async fn data(app: State, _: Viewer) -> Result<Json<Value>, ApiError> {
    tokio::task::spawn_blocking(move || Json(snapshot(&app))).await.map_err(ApiError::unavailable)
}

fn snapshot(app: &App) -> Value {
    let reports = app.publisher.reports();
    let mut documents: Vec<_> = reports.iter().collect();
    documents.sort_by_key(|report| {
        (report.state == source::State::Accepted, report.warnings.is_empty())
    });
    let totals = Totals::read(&app.metrics);
    let chart = app.history.lock().chart(&totals, Instant::now());
    let (rules, rule_count) = busiest_rules(app, &totals, &chart);
    let [allowed, denied, failed, without_store] = totals.calls;
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "now": app.store.now().0,
        "allowed": allowed,
        "denied": denied,
        "failed": failed,
        "withoutStore": without_store,
        "history": chart.of_calls(),
        "hasMetrics": app.metrics.enabled,
        "hasAdmin": app.auth.is_on(),
        "nodes": app.store.nodes(),
        "liveCounters": app.memory.as_ref().map(|memory| memory.live_counters()),
        "documents": documents[..documents.len().min(MAX_ROWS)],
        "documentCount": documents.len(),
        "rejectedCount": documents.partition_point(|report| report.state == source::State::Rejected),
        "rules": rules,
        "ruleCount": rule_count,
        "breaches": app.events.recent().iter().map(|breach| breach_row(breach, &app.secrets)).collect::<Value>(),
    })
}

/// Gives the busiest rules in the order written, and how many rules there are in all.
fn busiest_rules(app: &App, totals: &Totals, chart: &Chart) -> (Value, usize) {
    let metrics = &app.metrics.rules;
    let policies = [app.policy(), app.registry.runtime_policy()];
    let calls = &totals.rules;
    let resources = policies.iter().flat_map(|policy| policy.resources());
    let rules =
        resources.flat_map(|resource| resource.rules().map(|rule| (&resource.domain, rule)));
    let tiers = app.registry.tiers_in_use();
    let mut rows: Vec<_> = rules
        .chain(tiers.iter().map(|tier| (&QUOTA_DOMAIN.name, &**tier)))
        .enumerate()
        .map(|(index, (domain, rule))| {
            (index, domain, rule, calls.get(&metrics.id(domain, rule)).copied().unwrap_or_default())
        })
        .collect();
    let count = rows.len();
    rows.sort_by_key(|(.., [within, over])| std::cmp::Reverse(within + over));
    rows.truncate(MAX_ROWS);
    rows.sort_by_key(|(index, ..)| *index);
    let rows = rows.into_iter().map(|(_, domain, rule, [within, over])| {
        json!({
            "id": metrics.id(domain, rule).to_string(),
            "domain": SafeText::public(&**domain),
            "rule": app.secrets.rule(rule),
            "name": rule.name.as_deref().filter(|_| rule.kind != RuleKind::Quota).map(SafeText::public),
            "limit": Limit::describe(rule.limit),
            "shadow": rule.shadow,
            "allowed": within,
            "denied": over,
            "history": chart.of_rule(metrics.id(domain, rule)),
        })
    });
    (rows.collect(), count)
}

fn breach_row(breach: &Breach, secrets: &Secrets) -> Value {
    json!({
        "at": breach.at.0,
        "until": breach.until.0,
        "domain": SafeText::public(&*breach.domain),
        "counter": if breach.entries.is_empty() { secrets.rule(&breach.rule) } else { SafeText::join(breach.entries.clone(), ", ") },
        "limit": breach.limit.to_string(),
        "enforced": breach.not_enforced.is_none(),
        "notEnforcedReason": breach.not_enforced,
    })
}
