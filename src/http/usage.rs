//! What the engineer on call asks: one identity's counters, the fullest ones, and a reset.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::RawQuery;
use axum::response::IntoResponse;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use utoipa::ToSchema;

use super::auth::Operator;
use super::input::{Body, Reason};
use super::{ApiError, App, State, warning_header};
use crate::admin::{Cleared, Counters, MAX_COUNTERS};
use crate::policy::{Entry, text};
use crate::registry::Scope;

const DEFAULT_COUNT: usize = 20;

/// Every live counter that is keyed by some entries
#[utoipa::path(get, path = "/admin/usage", tag = "usage", security(("token" = [])),
    params(("entry" = Vec<String>, Query, description = "KEY=VALUE", min_items = 1, max_items = 16),
        ("domain" = Option<String>, Query), ("rule" = Option<String>, Query, description = "A name or path")),
    responses((status = 200, description = "Nothing is counted", body = Counters)))]
pub async fn usage(
    app: State,
    _: Operator,
    RawQuery(query): RawQuery,
) -> Result<impl IntoResponse, ApiError> {
    let (scope, _) = read_query(query.as_deref(), "entry")?;
    let counters = run_off_thread(app.0, async move |app| {
        app.admin.usage.counters(app.policy(), &scope, app.store.now()).await
    })
    .await?;
    Ok((warning_header(counters.warning.as_deref()), Json(counters)))
}

/// The fullest counters, by what is used and held over the limit, where a ban counts as full
#[utoipa::path(get, path = "/admin/top", tag = "usage", security(("token" = [])),
    params(("domain" = Option<String>, Query), ("rule" = Option<String>, Query, description = "A name or path"),
        ("count" = Option<usize>, Query, minimum = 1, maximum = 10000)),
    responses((status = 200, description = "Twenty, unless `count` says otherwise", body = Counters)))]
pub async fn top(
    app: State,
    _: Operator,
    RawQuery(query): RawQuery,
) -> Result<impl IntoResponse, ApiError> {
    let (scope, count) = read_query(query.as_deref(), "count")?;
    let counters = run_off_thread(app.0, async move |app| {
        app.admin.usage.top(app.policy(), &scope, count, app.store.now()).await
    })
    .await?;
    Ok((warning_header(counters.warning.as_deref()), Json(counters)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageReset {
    entries: BTreeMap<String, String>,
    domain: Option<String>,
    /// A name or path.
    rule: Option<String>,
    reason: Option<Reason>,
}

/// Clear the counters that are keyed by some entries, with their leases and bans
#[utoipa::path(post, path = "/admin/usage/reset", tag = "usage", security(("token" = [])), request_body = UsageReset,
    responses((status = 200, description = "How many were cleared", body = Cleared)))]
pub async fn reset_usage(
    app: State,
    operator: Operator,
    Body(body): Body<UsageReset>,
) -> Result<impl IntoResponse, ApiError> {
    let entries = body.entries.iter().map(|(key, value)| Entry::new(key, value)).collect();
    let scope = Scope { entries, domain: body.domain, rule: body.rule };
    let reset = async move |app: &App| {
        app.admin
            .usage
            .reset(app.policy(), &scope, operator.because(body.reason.as_ref()), app.store.now())
            .await
    };
    let cleared = run_off_thread(app.0, reset).await?;
    Ok((warning_header(cleared.warning.as_deref()), Json(cleared)))
}

/// Runs a search on a thread of its own, so that no decision waits behind its work.
pub(super) async fn run_off_thread<T: Send + 'static>(
    app: Arc<App>,
    work: impl AsyncFnOnce(&App) -> Result<T, crate::admin::Error> + Send + 'static,
) -> Result<T, ApiError> {
    let runtime = tokio::runtime::Handle::current();
    Ok(tokio::task::spawn_blocking(move || runtime.block_on(work(&app)))
        .await
        .map_err(ApiError::unavailable)??)
}

/// Reads `domain`, `rule` and the route's one `extra` parameter. An entry's value may be any bytes.
fn read_query(query: Option<&str>, extra: &str) -> Result<(Scope, usize), ApiError> {
    let (mut scope, mut count) = (Scope::default(), DEFAULT_COUNT);
    for pair in query.unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let value: Vec<u8> = percent_decode_str(&value.replace('+', " ")).collect();
        let given = (!value.is_empty()).then(|| text(&value));
        match name {
            "domain" => scope.domain = given,
            "rule" => scope.rule = given,
            "entry" if name == extra => {
                let equals = memchr::memchr(b'=', &value)
                    .ok_or(ApiError::bad_request("entry: expected KEY=VALUE"))?;
                scope.entries.push(Entry::new(&value[..equals], &value[equals + 1..]));
            }
            "count" if name == extra => {
                let number = given.map_or(Some(DEFAULT_COUNT), |text| text.parse().ok());
                count = number.filter(|count| (1..=MAX_COUNTERS).contains(count)).ok_or(
                    ApiError::bad_request(format!(
                        "count: expected a number from 1 to {MAX_COUNTERS}"
                    )),
                )?;
            }
            _ => {
                return Err(ApiError::bad_request(format!(
                    "unknown parameter {name:?}; there are {extra}, domain and rule"
                )));
            }
        }
    }
    Ok((scope, count))
}
