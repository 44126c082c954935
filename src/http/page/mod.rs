//! The status page, and the routes that feed it. Only the page uses those routes, so they may
//! change with it.
//!
//! `snapshot` gives what the page polls, `history` keeps what its charts show, and `explain` answers
//! its form. The scripts start at `app.js`.

mod explain;
mod history;
mod snapshot;

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Json, Router};
pub use history::History;
use http::header;
use serde::Deserialize;
use serde_json::{Value, json};

use super::auth::Operator;
use super::input::Body;
use super::values::Bounded;
use super::{App, State};
use crate::policy::{Entry, SafeText};

const SCRIPTS: [(&str, &str); 11] = [
    ("/page/app.js", include_str!("app.js")),
    ("/page/block.js", include_str!("block.js")),
    ("/page/change.js", include_str!("change.js")),
    ("/page/chart.js", include_str!("chart.js")),
    ("/page/counters.js", include_str!("counters.js")),
    ("/page/dom.js", include_str!("dom.js")),
    ("/page/explain.js", include_str!("explain.js")),
    ("/page/overrides.js", include_str!("overrides.js")),
    ("/page/server.js", include_str!("server.js")),
    ("/page/unmatched.js", include_str!("unmatched.js")),
    ("/page/words.js", include_str!("words.js")),
];

/// Even if some value did get in as markup, no script of its own would run.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub fn routes() -> Router<Arc<App>> {
    let asset = |kind: &'static str, text: &'static str| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        get(async move || (headers, text))
    };
    let mut routes = Router::new();
    for (path, text) in SCRIPTS {
        routes = routes.route(path, asset("text/javascript; charset=utf-8", text));
    }
    routes
        .route("/", asset("text/html; charset=utf-8", include_str!("index.html")))
        .route("/page/style.css", asset("text/css; charset=utf-8", include_str!("style.css")))
        .route("/page/data", get(snapshot::data))
        .route("/page/explain", post(explain::explain))
        .route("/page/masks", post(masks))
}

#[derive(Deserialize)]
struct Scopes {
    scopes: Bounded<Scope, 100>,
}

#[derive(Deserialize)]
struct Scope {
    entries: Vec<(String, String)>,
    rule: Option<String>,
}

/// Masks the secrets in entries and rules that the admin API gave unmasked.
async fn masks(app: State, _: Operator, Body(body): Body<Scopes, { 4 << 20 }>) -> Json<Value> {
    let secrets = &app.secrets;
    let shown = body.scopes.0.iter().map(|Scope { entries, rule }| {
        let entries: Vec<_> =
            entries.iter().take(64).map(|(key, value)| Entry::new(key, value)).collect();
        let rule = SafeText::public(secrets.hide_path(rule.as_deref().unwrap_or_default()));
        let each: Vec<_> = entries.iter().map(|entry| secrets.entry(entry, &entries)).collect();
        json!({"entries": secrets.descriptor(&entries), "eachEntry": each, "rule": rule})
    });
    Json(shown.collect())
}
