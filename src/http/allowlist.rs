//! The allowlist and resets: what is done to one address or user.

use axum::Json;
use axum::response::IntoResponse;
use chrono::{DateTime, Datelike, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Operator;
use super::input::{Body, Reason};
use super::{ApiError, State, no_content, warning_header};
use crate::admin::joined;
use crate::registry::{AllowlistEntry, Subject, SubjectType};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewEntry {
    #[serde(rename = "type")]
    kind: SubjectType,
    /// An IP address, a CIDR range or a user id.
    #[schema(min_length = 1)]
    identifier: String,
    #[schema(value_type = String, max_length = 500, pattern = r"\S")]
    reason: Reason,
    /// In the future. Without it, the entry lasts until it is removed.
    expires_at: Option<DateTime<Utc>>,
}

#[derive(Serialize, ToSchema)]
pub struct Allowlisted {
    allowlisted: bool,
    id: String,
    /// In the one spelling that is stored.
    identifier: String,
    expires_at: Option<DateTime<Utc>>,
}

/// Exempt an address or user from all limits
#[utoipa::path(post, path = "/admin/rate-limit/allowlist", tag = "allowlist", security(("token" = [])), request_body = NewEntry,
    responses((status = 200, description = "The entry is in force", body = Allowlisted)))]
pub async fn allow(
    app: State,
    operator: Operator,
    Body(body): Body<NewEntry>,
) -> Result<impl IntoResponse, ApiError> {
    let subject = Subject::parse(body.kind, &body.identifier).map_err(ApiError::bad_request)?;
    if body.expires_at.is_some_and(|expiry| expiry.year() > 9999) {
        return Err(ApiError::bad_request("expires_at: it is after the year 9999"));
    }
    let (entry, unconfirmed) = app
        .admin
        .changes
        .allow(&subject, body.expires_at, operator.because(Some(&body.reason)), app.store.now())
        .await?;
    let warning =
        joined([unconfirmed, app.admin.warnings.missing_entry(&app.policy(), &subject, false)]);
    Ok((
        warning_header(warning.as_deref()),
        Json(Allowlisted {
            allowlisted: true,
            id: entry.id,
            identifier: entry.identifier,
            expires_at: entry.expires_at,
        }),
    ))
}

/// List the entries that have not expired
#[utoipa::path(get, path = "/admin/rate-limit/allowlist", tag = "allowlist", security(("token" = [])),
    responses((status = 200, description = "Oldest first", body = [AllowlistEntry])))]
pub async fn list_allowlist(
    app: State,
    _: Operator,
) -> Result<Json<Vec<AllowlistEntry>>, ApiError> {
    Ok(Json(app.admin.changes.allowlist(app.store.now()).await?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Removal {
    #[serde(rename = "type")]
    kind: SubjectType,
    #[schema(min_length = 1)]
    identifier: String,
    reason: Option<Reason>,
}

/// Remove an entry
#[utoipa::path(delete, path = "/admin/rate-limit/allowlist", tag = "allowlist", security(("token" = [])), request_body = Removal,
    responses((status = 204, description = "The entry is removed")))]
pub async fn disallow(
    app: State,
    operator: Operator,
    Body(body): Body<Removal>,
) -> Result<impl IntoResponse, ApiError> {
    let warning = app
        .admin
        .changes
        .disallow(
            &Subject::parse(body.kind, &body.identifier).map_err(ApiError::bad_request)?,
            operator.because(body.reason.as_ref()),
        )
        .await?;
    Ok(no_content(warning))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Reset {
    #[serde(rename = "type")]
    kind: SubjectType,
    #[schema(min_length = 1)]
    identifier: String,
    /// Clears only the counters that are also keyed by this class.
    class: Option<Class>,
    reason: Option<Reason>,
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    Auth,
    Sensitive,
    Read,
    Write,
}

/// Clear the counters of an address or user
#[utoipa::path(post, path = "/admin/rate-limit/reset", tag = "allowlist", security(("token" = [])), request_body = Reset,
    responses((status = 204, description = "The counters are cleared")))]
pub async fn reset(
    app: State,
    operator: Operator,
    Body(body): Body<Reset>,
) -> Result<impl IntoResponse, ApiError> {
    let class = body.class.map(|class| match class {
        Class::Auth => "auth",
        Class::Sensitive => "sensitive",
        Class::Read => "read",
        Class::Write => "write",
    });
    let subject = Subject::parse(body.kind, &body.identifier).map_err(ApiError::bad_request)?;
    let unconfirmed = app
        .admin
        .usage
        .reset_subject(&app.policy(), &subject, class, operator.because(body.reason.as_ref()))
        .await?;
    let warning = app.admin.warnings.missing_entry(&app.policy(), &subject, class.is_some());
    Ok(no_content(joined([unconfirmed, warning])))
}
