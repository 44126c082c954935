//! Probes, and what is loaded.

use std::fmt::Write;
use std::sync::Arc;

use axum::Json;
use axum::response::IntoResponse;

use super::auth::Viewer;
use super::{ApiError, State, warning_header};
use crate::net::Phase;
use crate::policy::SafeText;
use crate::source::Report;

const WITHOUT_RECORDS: &str = "the store is unreachable and the admin records have not been read, so no \
                               runtime limit, override, quota or allowlist entry applies";

/// Readiness
///
/// By default a store outage does not fail it: every replica would leave the load balancer at once.
#[utoipa::path(get, path = "/healthcheck", tag = "status", responses(
    (status = 200, description = "Ready", body = String), (status = 503, description = "Starting or draining", body = ApiError)))]
pub async fn healthcheck(app: State) -> Result<impl IntoResponse, ApiError> {
    let warning = app.registry.require_loaded().is_err().then_some(WITHOUT_RECORDS);
    match *app.phase.borrow() {
        Phase::Ready => Ok((warning_header(warning), "OK")),
        Phase::Unready(reason) => Err(ApiError::unavailable(reason)),
        Phase::Draining | Phase::Stopping => {
            Err(ApiError::unavailable("the server is shutting down"))
        }
    }
}

/// Liveness
#[utoipa::path(get, path = "/livez", tag = "status", responses((status = 200, description = "Alive", body = String)))]
pub async fn livez() -> &'static str {
    "OK"
}

/// Each config document and its state
#[utoipa::path(get, path = "/status", tag = "status", security((), ("token" = [])),
    responses((status = 200, description = "As `weir check --json` prints it, without secrets", body = [Report])))]
pub async fn status(app: State, _: Viewer) -> Json<Arc<Vec<Report>>> {
    Json(app.publisher.reports())
}

/// The rules in force
#[utoipa::path(get, path = "/rlconfig", tag = "status", security((), ("token" = [])),
    responses((status = 200, description = "One a line, as envoyproxy/ratelimit prints them", body = String)))]
pub async fn rlconfig(app: State, _: Viewer) -> String {
    let mut text = String::new();
    for resource in app.publisher.policy().load().resources() {
        for rule in resource.rules() {
            let steps = app
                .secrets
                .steps(rule)
                .map(|(key, value)| SafeText::join([key].into_iter().chain(value), "_"));
            let path =
                SafeText::join([SafeText::public(&*resource.domain)].into_iter().chain(steps), ".");
            let amount = rule.limit.map_or(0, |limit| limit.amount);
            let is_in_flight = rule.limit.is_some_and(|limit| limit.is_in_flight());
            let rate = rule.limit.filter(|_| !is_in_flight);
            let unit = rate.map_or("UNKNOWN", |limit| limit.period.unit().name());
            let _ = write!(
                text,
                "{path}: unit={unit} requests_per_unit={amount}, shadow_mode: {}, quota_mode: {}",
                rule.shadow, rule.quota_mode
            );
            let _ = match rule.limit.map(|limit| limit.period.multiplier()) {
                Some(multiplier @ 2..) => writeln!(text, ", unit_multiplier: {multiplier}"),
                _ if is_in_flight => writeln!(text, ", in_flight: true"),
                _ => writeln!(text),
            };
        }
    }
    text
}
