//! `POST /json`: the gRPC call, in protobuf's JSON mapping.

use axum::Json;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::input::Body;
use super::permit::Permit;
use super::values::{Bounded, Cost, Count, Fields, UnitName, number, unit};
use super::{ApiError, State, rate_limit_headers, warning_header};
use crate::limiter::{Error, Reply, Status};
use crate::policy::{CallerLimit, Descriptor, Entry, Request, Unit};
use crate::service::Caller;

/// Ask as Envoy does
///
/// If the server has a token, a refund (`isNegativeHits`), a descriptor's own `limit` or a `weir_lease`
/// entry needs it, and is audited. Without the token, a cost is counted in full and ends no reservation.
#[utoipa::path(post, path = "/json", tag = "decisions", security((), ("token" = [])), request_body = RateLimitRequest, responses(
    (status = 200, description = "Allowed", body = RateLimitResponse), (status = 429, description = "Over the limit", body = RateLimitResponse)))]
pub async fn decide(
    app: State,
    headers: HeaderMap,
    Body(message): Body<RateLimitRequest, { Request::MAX_BYTES }>,
) -> Result<Response, ApiError> {
    let mut request = Request::from(message);
    let permit = Permit::obtain(&app, &headers, &mut request).await?;
    let attempts = permit.attempts(&request, &app.secrets);
    let now = app.store.now();
    let answer =
        app.service.answer(&request, Caller { headers: &headers, deadline: None }, now).await;
    for attempt in attempts {
        match &answer {
            Ok(reply) if !reply.without_store => attempt.done(),
            Err(Error::Invalid(_)) => attempt.changed_nothing(),
            // Dropping the attempt logs that its outcome is unknown.
            _ => {}
        }
    }
    let reply = answer?;
    let status =
        if reply.verdict.is_denied() { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::OK };
    let warning = warning_header(permit.warning());
    Ok((status, warning, rate_limit_headers(&reply, now), Json(RateLimitResponse::from(reply)))
        .into_response())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct RateLimitRequest {
    #[schema(min_length = 1)]
    domain: String,
    #[schema(value_type = Vec<RateLimitDescriptor>, min_items = 1, max_items = 4096)]
    descriptors: Bounded<RateLimitDescriptor, { Request::MAX_DESCRIPTORS }>,
    #[serde(default, alias = "hits_addend", deserialize_with = "number")]
    #[schema(value_type = Option<Count>)]
    hits_addend: Option<u32>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct RateLimitDescriptor {
    #[schema(value_type = Option<Vec<DescriptorEntry>>, max_items = 64)]
    entries: Option<Bounded<DescriptorEntry, { Request::MAX_ENTRIES }>>,
    #[schema(value_type = Option<RateLimitOverride>)]
    limit: Option<Fields<RateLimitOverride>>,
    #[serde(default, alias = "hits_addend", deserialize_with = "number")]
    #[schema(value_type = Option<Cost>)]
    hits_addend: Option<u64>,
    #[serde(alias = "is_negative_hits")]
    is_negative_hits: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct DescriptorEntry {
    key: Option<String>,
    value: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct RateLimitOverride {
    #[serde(default, alias = "requests_per_unit", deserialize_with = "number")]
    #[schema(value_type = Option<Count>)]
    requests_per_unit: Option<u32>,
    #[serde(default, deserialize_with = "unit")]
    #[schema(value_type = Option<UnitName>)]
    unit: i32,
    #[serde(default, alias = "unit_multiplier", deserialize_with = "number")]
    #[schema(value_type = Option<Count>)]
    unit_multiplier: Option<u32>,
}

impl From<RateLimitRequest> for Request {
    fn from(message: RateLimitRequest) -> Self {
        let entry = |entry: DescriptorEntry| Entry {
            key: entry.key.unwrap_or_default().into(),
            value: entry.value.unwrap_or_default().into(),
        };
        let descriptors = message.descriptors.0.into_iter().map(|descriptor| Descriptor {
            limit: descriptor.limit.and_then(|Fields(limit)| {
                CallerLimit::new(
                    limit.requests_per_unit.unwrap_or(0),
                    limit.unit,
                    limit.unit_multiplier,
                )
            }),
            hits_addend: descriptor.hits_addend,
            is_negative_hits: descriptor.is_negative_hits.unwrap_or(false),
            ..Descriptor::new(
                descriptor.entries.into_iter().flat_map(|list| list.0).map(entry).collect(),
            )
        });
        Self {
            domain: message.domain.into(),
            descriptors: descriptors.collect(),
            hits_addend: message.hits_addend.unwrap_or(0),
            keeps_reservations: false,
        }
    }
}

/// As in protobuf's JSON, a field that holds its default is left out.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct RateLimitResponse {
    overall_code: Code,
    statuses: Vec<DescriptorStatus>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    response_headers_to_add: Vec<HeaderValue>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    request_headers_to_add: Vec<HeaderValue>,
    /// In base64.
    #[serde(skip_serializing_if = "String::is_empty")]
    raw_body: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    dynamic_metadata: Option<Map<String, Value>>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum Code {
    Ok,
    OverLimit,
}

#[derive(Serialize, ToSchema)]
struct HeaderValue {
    key: String,
    value: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct DescriptorStatus {
    code: Code,
    #[serde(skip_serializing_if = "Option::is_none")]
    current_limit: Option<RateLimit>,
    #[serde(skip_serializing_if = "is_default")]
    limit_remaining: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    duration_until_reset: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct RateLimit {
    #[serde(skip_serializing_if = "is_default")]
    requests_per_unit: u32,
    unit: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit_multiplier: Option<u32>,
}

impl From<Reply> for RateLimitResponse {
    fn from(reply: Reply) -> Self {
        let code = |over| if over { Code::OverLimit } else { Code::Ok };
        let status = |status: &Status| DescriptorStatus {
            code: code(status.is_over()),
            current_limit: status.usage().map(|usage| RateLimit {
                requests_per_unit: usage.requests_per_unit(),
                unit: usage.unit().map_or("UNKNOWN", Unit::name),
                name: usage.quotable_name(),
                unit_multiplier: usage.unit_multiplier(),
            }),
            limit_remaining: status.remaining(),
            duration_until_reset: status.usage().map(|usage| format!("{}s", usage.reset_seconds())),
        };
        let headers = |pairs: Vec<_>| {
            pairs.into_iter().map(|(key, value)| HeaderValue { key, value }).collect()
        };
        Self {
            overall_code: code(reply.verdict.is_denied()),
            statuses: reply.statuses.iter().map(status).collect(),
            response_headers_to_add: headers(reply.headers),
            request_headers_to_add: headers(reply.upstream_headers),
            raw_body: BASE64_STANDARD.encode(reply.body),
            dynamic_metadata: reply.metadata,
        }
    }
}
