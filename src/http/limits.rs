//! Runtime limits, and the plain check.

use axum::Json;
use axum::response::IntoResponse;
use http::HeaderMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Operator;
use super::input::{Body, Name, Reason, Why};
use super::values::whole;
use super::{ApiError, State, no_content, rate_limit_headers};
use crate::limiter::{Reply, Verdict};
use crate::registry::RuntimeLimit;
use crate::service::Caller;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LimitSettings {
    /// The sliding window, in seconds.
    #[schema(minimum = 1, maximum = 3153600000_u32, format = Int64)]
    #[serde(deserialize_with = "whole")]
    period: u32,
    /// How many requests each client may make in it.
    #[schema(maximum = 4294967295_u32, format = Int64)]
    #[serde(deserialize_with = "whole")]
    limit: u32,
    reason: Option<Reason>,
    /// Ignored, so that an item of `GET /limits` can be sent back.
    #[serde(rename = "id")]
    _id: Option<String>,
}

/// Create or change a limit
#[utoipa::path(put, path = "/limits/{id}", tag = "limits", security(("token" = [])), params(("id" = Name, Path)), request_body = LimitSettings,
    responses((status = 204, description = "The limit is set")))]
pub async fn set_limit(
    app: State,
    operator: Operator,
    Name(id): Name,
    Body(body): Body<LimitSettings>,
) -> Result<impl IntoResponse, ApiError> {
    let limit = RuntimeLimit { id, period: body.period, limit: body.limit };
    let warning =
        app.admin.changes.set_limit(&limit, operator.because(body.reason.as_ref())).await?;
    Ok(no_content(warning))
}

/// Delete a limit
#[utoipa::path(delete, path = "/limits/{id}", tag = "limits", security(("token" = [])), params(("id" = Name, Path)), request_body = Option<Why>,
    responses((status = 204, description = "The limit is deleted")))]
pub async fn delete_limit(
    app: State,
    operator: Operator,
    Name(id): Name,
    Body(body): Body<Why>,
) -> Result<impl IntoResponse, ApiError> {
    let warning =
        app.admin.changes.delete_limit(&id, operator.because(body.reason.as_ref())).await?;
    Ok(no_content(warning))
}

/// List the limits
#[utoipa::path(get, path = "/limits", tag = "limits", responses((status = 200, description = "In order of id", body = [RuntimeLimit])))]
pub async fn list_limits(app: State) -> Result<Json<Vec<RuntimeLimit>>, ApiError> {
    Ok(Json(app.admin.changes.limits()?))
}

#[derive(Deserialize, ToSchema)]
pub struct Check {
    limit_id: String,
    client_id: String,
}

#[derive(Serialize, ToSchema)]
pub struct CheckResult {
    allowed: bool,
    /// What is left after this call.
    #[schema(format = Int64)]
    remaining: u64,
    /// `rate_limiter_unavailable`, if the call is denied only because the store failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
}

/// Count one request of a client against a limit
#[utoipa::path(post, path = "/check", tag = "decisions", request_body = Check,
    responses((status = 200, description = "Allowed or not, with X-RateLimit headers", body = CheckResult)))]
pub async fn check(
    app: State,
    headers: HeaderMap,
    Body(body): Body<Check>,
) -> Result<impl IntoResponse, ApiError> {
    app.registry.require_loaded()?;
    let id = &body.limit_id;
    let limit = app.registry.records().limits.get(id).map(|(limit, _)| limit.clone());
    let limit = limit
        .ok_or_else(|| ApiError::bad_request(format!("limit_id: there is no limit {id:?}")))?;
    let request = limit.request(&body.client_id);
    let now = app.store.now();
    let reply =
        app.service.answer(&request, Caller { headers: &headers, deadline: None }, now).await?;
    let remaining = reply.tightest().map_or(limit.limit.into(), |usage| usage.remaining);
    Ok((
        rate_limit_headers(&reply, now),
        Json(CheckResult {
            allowed: !reply.verdict.is_denied(),
            remaining,
            error: (reply.verdict == Verdict::Unavailable).then_some(Reply::UNAVAILABLE),
        }),
    ))
}
