//! The status page, and the two routes that feed it. Those are the page's own, and may change with it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Json, Router};
use http::header;
use serde::Deserialize;
use serde_json::{Value, json};

use super::auth::Viewer;
use super::input::Body;
use super::{ApiError, App, State};
use crate::analysis::{Explanation, explain_descriptors, explain_http};
use crate::envoy::HttpRequest;
use crate::events::Breach;
use crate::policy::{Limit, Secrets, Shown};
use crate::source;

const MAX_ROWS: usize = 100;

/// Even if some value did get in as markup, no script of its own would run.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub fn routes() -> Router<Arc<App>> {
    let asset = |kind: &'static str, text: &'static str| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        get(async move || (headers, text))
    };
    Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("index.html")))
        .route("/page/style.css", asset("text/css; charset=utf-8", include_str!("style.css")))
        .route("/page/app.js", asset("text/javascript; charset=utf-8", include_str!("app.js")))
        .route("/page/data", get(data))
        .route("/page/explain", post(explain))
}

async fn data(app: State, _: Viewer) -> Result<Json<Value>, ApiError> {
    tokio::task::spawn_blocking(move || Json(snapshot(&app))).await.map_err(ApiError::unavailable)
}

fn snapshot(app: &App) -> Value {
    let reports = app.publisher.reports();
    let mut documents: Vec<_> = reports.iter().collect();
    documents.sort_by_key(|report| {
        (report.state == source::State::Accepted, report.warnings.is_empty())
    });
    let ((rules, rule_count), [allowed, denied]) = (busiest_rules(app), app.metrics.decisions());
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "now": app.store.now().0,
        "allowed": allowed,
        "denied": denied,
        "nodes": app.store.nodes(),
        "liveCounters": app.memory.as_ref().map(|memory| memory.live_counters()),
        "documents": documents[..documents.len().min(MAX_ROWS)],
        "documentCount": documents.len(),
        "rejectedCount": documents.partition_point(|report| report.state == source::State::Rejected),
        "rules": rules,
        "ruleCount": rule_count,
        "breaches": app.events.recent().iter().map(|breach| breach_row(breach, &app.admin.secrets)).collect::<Value>(),
    })
}

/// In the order written, and with how many rules there are in all.
fn busiest_rules(app: &App) -> (Value, usize) {
    let (metrics, policies) =
        (&app.metrics.rules, [app.publisher.policy().load_full(), app.admin.runtime_policy()]);
    let calls = metrics.calls();
    let resources = policies.iter().flat_map(|policy| policy.resources());
    let rules =
        resources.flat_map(|resource| resource.rules().map(|rule| (&resource.domain, rule)));
    let mut rows: Vec<_> = rules
        .enumerate()
        .map(|(place, (domain, rule))| {
            (place, domain, rule, calls.get(&metrics.id(domain, rule)).copied().unwrap_or_default())
        })
        .collect();
    let count = rows.len();
    rows.sort_by_key(|(.., [within, over])| std::cmp::Reverse(within + over));
    rows.truncate(MAX_ROWS);
    rows.sort_by_key(|(place, ..)| *place);
    let rows = rows.into_iter().map(|(_, domain, rule, [within, over])| {
        json!({
            "id": metrics.id(domain, rule).to_string(),
            "domain": Shown::public(&**domain),
            "rule": app.admin.secrets.rule(rule),
            "limit": Limit::describe(rule.limit),
            "shadow": rule.shadow,
            "allowed": within,
            "denied": over,
        })
    });
    (rows.collect(), count)
}

fn breach_row(breach: &Breach, secrets: &Secrets) -> Value {
    json!({
        "at": breach.at.0,
        "until": breach.until.0,
        "domain": Shown::public(&*breach.domain),
        "counter": if breach.entries.is_empty() { secrets.rule(&breach.rule) } else { Shown::join(breach.entries.clone(), ", ") },
        "limit": breach.limit.to_string(),
        "enforced": breach.enforced,
    })
}

/// Raw descriptors if there are any, and else a request.
#[derive(Deserialize)]
struct Question {
    method: String,
    path: String,
    headers: Vec<String>,
    address: Option<IpAddr>,
    domain: Option<String>,
    descriptors: Vec<String>,
}

async fn explain(
    app: State,
    _: Viewer,
    Body(question): Body<Question>,
) -> Result<Json<Explanation>, ApiError> {
    let (policy, secrets) = (app.publisher.policy().load_full(), app.admin.secrets.clone());
    let explain = move || {
        if !question.descriptors.is_empty() {
            return explain_descriptors(
                &policy,
                question.domain.as_deref(),
                &question.descriptors,
                &secrets,
            );
        }
        let address = question.address.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let request =
            HttpRequest::new(&question.method, &question.path, &question.headers, address, 0)?;
        Ok(explain_http(&policy, &request, &secrets))
    };
    tokio::task::spawn_blocking(explain)
        .await
        .map_err(ApiError::unavailable)?
        .map(Json)
        .map_err(ApiError::bad_request)
}
