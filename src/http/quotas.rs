//! Monthly quotas by API key.

use axum::Json;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Operator;
use super::input::{Body, Name, Reason, Why};
use super::{ApiError, State, no_content, warning_header};
use crate::admin::{Quota, joined};

/// List every registered key's quota
#[utoipa::path(get, path = "/admin/rate-limit/quotas", tag = "quotas", security(("token" = [])),
    responses((status = 200, description = "In order of key", body = [Quota])))]
pub async fn list_quotas(app: State, _: Operator) -> Result<Json<Vec<Quota>>, ApiError> {
    Ok(Json(app.admin.usage.quotas(app.store.now()).await?))
}

/// Read a key's quota
#[utoipa::path(get, path = "/admin/rate-limit/quota/{api_key}", tag = "quotas", security(("token" = [])), params(("api_key" = Name, Path)),
    responses((status = 200, description = "This month's usage", body = Quota)))]
pub async fn quota(app: State, _: Operator, Name(api_key): Name) -> Result<Json<Quota>, ApiError> {
    Ok(Json(app.admin.usage.quota(&api_key, app.store.now()).await?))
}

#[derive(Serialize, ToSchema)]
pub struct QuotaChanged {
    /// `reset` or `updated`.
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    tier: Option<String>,
}

/// Set a key's usage to zero
#[utoipa::path(post, path = "/admin/rate-limit/quota/{api_key}/reset", tag = "quotas", security(("token" = [])), params(("api_key" = Name, Path)),
    request_body = Option<Why>, responses((status = 200, description = "The usage is zero", body = QuotaChanged)))]
pub async fn reset_quota(
    app: State,
    operator: Operator,
    Name(api_key): Name,
    Body(body): Body<Why>,
) -> Result<impl IntoResponse, ApiError> {
    let warning = app
        .admin
        .usage
        .reset_quota(&api_key, operator.because(body.reason.as_ref()), app.store.now())
        .await?;
    Ok((warning_header(warning.as_deref()), Json(QuotaChanged { status: "reset", tier: None })))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TierChange {
    tier: String,
    reason: Option<Reason>,
}

/// Register a key, or change its tier
#[utoipa::path(put, path = "/admin/rate-limit/quota/{api_key}/tier", tag = "quotas", security(("token" = [])), params(("api_key" = Name, Path)),
    request_body = TierChange, responses((status = 200, description = "The tier is in force, and the usage kept", body = QuotaChanged)))]
pub async fn set_tier(
    app: State,
    operator: Operator,
    Name(api_key): Name,
    Body(body): Body<TierChange>,
) -> Result<impl IntoResponse, ApiError> {
    let unconfirmed = app
        .admin
        .changes
        .set_tier(&api_key, &body.tier, operator.because(body.reason.as_ref()))
        .await?;
    let warning = joined([unconfirmed, app.admin.warnings.ineffective_quota(&app.policy())]);
    Ok((
        warning_header(warning.as_deref()),
        Json(QuotaChanged { status: "updated", tier: Some(body.tier) }),
    ))
}

/// Unregister a key, so that it has no quota
#[utoipa::path(delete, path = "/admin/rate-limit/quota/{api_key}", tag = "quotas", security(("token" = [])), params(("api_key" = Name, Path)),
    request_body = Option<Why>, responses((status = 204, description = "Its usage is kept until the month ends")))]
pub async fn unregister(
    app: State,
    operator: Operator,
    Name(api_key): Name,
    Body(body): Body<Why>,
) -> Result<impl IntoResponse, ApiError> {
    let warning =
        app.admin.changes.unregister(&api_key, operator.because(body.reason.as_ref())).await?;
    Ok(no_content(warning))
}
