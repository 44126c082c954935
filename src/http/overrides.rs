//! Temporary limits for one identity.

use std::collections::BTreeMap;

use axum::Json;
use axum::response::IntoResponse;
use chrono::{DateTime, Datelike, TimeDelta, Utc};
use serde::Deserialize;
use utoipa::ToSchema;

use super::auth::Operator;
use super::input::{Body, Name, Reason, Why};
use super::usage::run_off_thread;
use super::{ApiError, App, State, no_content, warning_header};
use crate::admin::OverrideSet;
use crate::policy::parse_duration;
use crate::registry::OverrideRecord;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewOverride {
    entries: BTreeMap<String, String>,
    domain: Option<String>,
    /// A name or path.
    rule: Option<String>,
    /// The new limit, where 0 blocks. Give this or `factor`.
    #[schema(maximum = 1000000000000000_u64, format = Int64)]
    amount: Option<u64>,
    #[schema(minimum = 0)]
    factor: Option<f64>,
    /// Such as `90m`. Give this or `expires_at`.
    ttl: Option<String>,
    expires_at: Option<DateTime<Utc>>,
    #[schema(value_type = String, max_length = 500, pattern = r"\S")]
    reason: Reason,
}

/// Change one identity's limits for a time, and keep its usage
#[utoipa::path(put, path = "/admin/overrides/{id}", tag = "overrides", security(("token" = [])), params(("id" = Name, Path)),
    request_body = NewOverride, responses((status = 200, description = "It is in force", body = OverrideSet)))]
pub async fn set_override(
    app: State,
    operator: Operator,
    Name(id): Name,
    Body(body): Body<NewOverride>,
) -> Result<impl IntoResponse, ApiError> {
    let now = app.store.now();
    let expiry = match (&body.ttl, body.expires_at) {
        (Some(ttl), None) => {
            let ttl = parse_duration(ttl)
                .map_err(|error| ApiError::bad_request(format!("ttl: {error}")))?;
            TimeDelta::from_std(ttl).ok().and_then(|ttl| now.to_utc().checked_add_signed(ttl))
        }
        (None, expiry @ Some(_)) => expiry,
        _ => return Err(ApiError::bad_request("give `ttl` or `expires_at`, and not both")),
    };
    let record = OverrideRecord {
        id,
        entries: body.entries,
        domain: body.domain,
        rule: body.rule,
        amount: body.amount,
        factor: body.factor,
        expires_at: expiry
            .filter(|expiry| expiry.year() <= 9999)
            .ok_or(ApiError::bad_request("it would expire after the year 9999"))?,
        reason: body.reason.as_str().into(),
        created_at: now.to_utc(),
        created_by: operator.because(None).who.into(),
    };
    let set = async move |app: &App| {
        let actor = operator.because(Some(&body.reason));
        app.admin.changes.set_override(app.policy(), record, actor, now).await
    };
    let set = run_off_thread(app.0, set).await?;
    Ok((warning_header(set.warning.as_deref()), Json(set)))
}

/// End an override
#[utoipa::path(delete, path = "/admin/overrides/{id}", tag = "overrides", security(("token" = [])), params(("id" = Name, Path)),
    request_body = Option<Why>, responses((status = 204, description = "It is deleted, and the usage kept")))]
pub async fn delete_override(
    app: State,
    operator: Operator,
    Name(id): Name,
    Body(body): Body<Why>,
) -> Result<impl IntoResponse, ApiError> {
    let warning =
        app.admin.changes.delete_override(&id, operator.because(body.reason.as_ref())).await?;
    Ok(no_content(warning))
}

/// List the overrides that have not expired
#[utoipa::path(get, path = "/admin/overrides", tag = "overrides", security(("token" = [])),
    responses((status = 200, description = "In order of id", body = [OverrideRecord])))]
pub async fn list_overrides(
    app: State,
    _: Operator,
) -> Result<Json<Vec<OverrideRecord>>, ApiError> {
    Ok(Json(app.admin.changes.overrides(app.store.now()).await?))
}
