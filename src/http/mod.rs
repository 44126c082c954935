//! The HTTP port: one module for each group of routes.
//!
//! - `json` and `limits` decide requests, and `limits` also sets runtime limits. `permit` keeps a
//!   caller of `json` who lacks the token from giving usage back.
//! - `allowlist`, `overrides`, `quotas`, `usage`, `unmatched` and `export` are the admin API.
//! - `status`, `scrape`, `openapi` and `page` show what the server is doing.
//! - `auth`, `input`, `values` and `error` are what the routes have in common.
//!
//! A doc comment on a route or a schema type is published in `/openapi.json`.

mod allowlist;
mod auth;
mod error;
mod export;
mod input;
mod json;
mod limits;
mod openapi;
mod overrides;
mod page;
mod permit;
mod quotas;
mod scrape;
mod status;
mod unmatched;
mod usage;
mod values;

use std::sync::Arc;

pub use auth::{Auth, tokens};
use axum::Router;
use axum::response::{AppendHeaders, IntoResponse};
use axum::routing::{get, post, put};
use error::ApiError;
pub use export::Export;
use http::StatusCode;
pub use page::History;
use parking_lot::Mutex;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use tokio::sync::watch;

use crate::admin::Admin;
use crate::limiter::Reply;
use crate::net::{Phase, Refusals};
use crate::observe::events::Events;
use crate::observe::metrics::Metrics;
use crate::policy::{Policy, Secrets, Timestamp};
use crate::registry::Registry;
use crate::service::Service;
use crate::source::{Admission, Publisher, Review};
use crate::store::{MemoryStore, Store};

/// What the routes share.
pub struct App {
    pub service: Arc<Service>,
    pub registry: Arc<Registry>,
    pub secrets: Arc<Secrets>,
    pub admin: Admin,
    pub store: Store,
    /// The counters that this replica holds itself, if any.
    pub memory: Option<Arc<MemoryStore>>,
    pub metrics: Arc<Metrics>,
    pub history: Arc<Mutex<History>>,
    pub events: Arc<Events>,
    pub auth: Auth,
    pub publisher: Arc<Publisher>,
    pub phase: watch::Receiver<Phase>,
    /// What the gRPC port has turned away.
    pub refusals: Arc<Refusals>,
}

impl App {
    fn policy(&self) -> Arc<Policy> {
        self.publisher.policy().load_full()
    }
}

type State = axum::extract::State<Arc<App>>;

/// Serves only the metrics, for a port of their own.
pub fn metrics_router(app: Arc<App>, path: String) -> Router {
    // This is not a route, because a route's syntax would give some characters of the path a
    // meaning.
    let scrape = async move |uri: http::Uri, app| {
        if uri.path() != path {
            return Err(ApiError::not_found("there is no such route"));
        }
        scrape::metrics(app).await
    };
    Router::new().fallback(scrape).with_state(app)
}

/// envoyproxy/ratelimit's debug port, from which `egctl` reads the rules.
pub fn debug_router(app: Arc<App>) -> Router {
    Router::new()
        .route("/", get(async || "/rlconfig: the rules in force\n"))
        .route("/rlconfig", get(status::rlconfig))
        .fallback(async || ApiError::not_found("there is no such route"))
        .with_state(app)
}

/// The admission webhook, which only the Kubernetes API server should reach.
pub fn webhook_router(admission: Admission) -> Router {
    // A review holds a resource twice, and the API server takes one of up to 3 MiB.
    type ReviewBody = input::Body<Review, { 8 << 20 }>;
    let admission = Arc::new(admission);
    let validate =
        async move |input::Body(review): ReviewBody| axum::Json(admission.answer(review).await);
    Router::new()
        .route("/validate", post(validate))
        .fallback(async || ApiError::not_found("there is no such route"))
}

pub fn router(app: Arc<App>) -> Router {
    page::routes()
        .route("/metrics", get(scrape::metrics))
        .route("/healthcheck", get(status::healthcheck))
        .route("/livez", get(status::livez))
        .route("/status", get(status::status))
        .route("/rlconfig", get(status::rlconfig))
        .route("/json", post(json::decide))
        .route("/check", post(limits::check))
        .route("/limits", get(limits::list_limits))
        .route("/limits/{id}", put(limits::set_limit).delete(limits::delete_limit))
        .route(
            "/admin/rate-limit/allowlist",
            post(allowlist::allow).get(allowlist::list_allowlist).delete(allowlist::disallow),
        )
        .route("/admin/rate-limit/reset", post(allowlist::reset))
        .route("/admin/rate-limit/quotas", get(quotas::list_quotas))
        .route("/admin/rate-limit/quota/{api_key}", get(quotas::quota).delete(quotas::unregister))
        .route("/admin/rate-limit/quota/{api_key}/reset", post(quotas::reset_quota))
        .route("/admin/rate-limit/quota/{api_key}/tier", put(quotas::set_tier))
        .route("/admin/usage", get(usage::usage))
        .route("/admin/usage/reset", post(usage::reset_usage))
        .route("/admin/top", get(usage::top))
        .route("/admin/unmatched", get(unmatched::unmatched))
        .route("/admin/export", get(export::export))
        .route("/admin/overrides", get(overrides::list_overrides))
        .route(
            "/admin/overrides/{id}",
            put(overrides::set_override).delete(overrides::delete_override),
        )
        .route("/openapi.json", get(openapi::document))
        .fallback(async || ApiError::not_found("there is no such route"))
        .method_not_allowed_fallback(async || ApiError::method_not_allowed())
        .with_state(app)
}

/// Says why a call that succeeded may have done nothing, or may be lost.
fn warning_header(warning: Option<&str>) -> AppendHeaders<Option<(&'static str, String)>> {
    let ascii = |text| utf8_percent_encode(text, CONTROLS).to_string();
    AppendHeaders(warning.map(|text| ("Weir-Warning", ascii(text))))
}

/// The answer to a change that has nothing to tell but its warning.
fn no_content(warning: Option<String>) -> impl IntoResponse {
    (warning_header(warning.as_deref()), StatusCode::NO_CONTENT)
}

fn rate_limit_headers(reply: &Reply, now: Timestamp) -> AppendHeaders<Vec<(&'static str, u64)>> {
    AppendHeaders(reply.x_ratelimit_headers(now))
}
