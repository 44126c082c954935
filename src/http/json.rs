//! `POST /json`: the gRPC call, in protobuf's JSON mapping.

use axum::Json;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, StatusCode};
use serde::de::{Deserializer, Error};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::input::Body;
use super::{ApiError, State, rate_limit_headers};
use crate::limiter::{Decision, Status};
use crate::policy::{Descriptor, Entry, Override, Request, Timestamp, Unit};

/// Ask as Envoy does
#[utoipa::path(post, path = "/json", tag = "decisions", request_body = RateLimitRequest, responses(
    (status = 200, description = "Allowed", body = RateLimitResponse), (status = 429, description = "Over the limit", body = RateLimitResponse)))]
pub async fn decide(
    app: State,
    headers: HeaderMap,
    Body(message): Body<RateLimitRequest, { Request::MAX_BYTES }>,
) -> Result<Response, ApiError> {
    let now = Timestamp::now();
    let decision = app.limiter.answer(&message.into(), &headers, now).await?;
    let status = if decision.denied { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::OK };
    Ok((status, rate_limit_headers(&decision, now), Json(RateLimitResponse::from(decision)))
        .into_response())
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct RateLimitRequest {
    #[schema(min_length = 1)]
    domain: String,
    #[schema(min_items = 1, max_items = 4096)]
    descriptors: Vec<RateLimitDescriptor>,
    #[serde(default, alias = "hits_addend", deserialize_with = "number")]
    #[schema(value_type = Option<Count>)]
    hits_addend: Option<u32>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct RateLimitDescriptor {
    #[schema(max_items = 64)]
    entries: Option<Vec<DescriptorEntry>>,
    limit: Option<RateLimitOverride>,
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

/// The schema of a field that protobuf's JSON lets be written in more than one way.
macro_rules! schema {
    ($name:ident, $json:tt) => {
        struct $name;

        impl ToSchema for $name {}

        impl utoipa::PartialSchema for $name {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                serde_json::from_value(serde_json::json!($json)).unwrap_or_default()
            }
        }
    };
}

schema!(Count, {"oneOf": [{"type": "integer", "minimum": 0, "maximum": u32::MAX}, {"type": "string", "pattern": "^[0-9]{1,10}$"}]});
schema!(Cost, {"oneOf": [{"type": "integer", "minimum": 0, "maximum": u64::MAX}, {"type": "string", "pattern": "^[0-9]{1,20}$"}]});
schema!(UnitName, {"oneOf": [{"type": "integer", "format": "int32"}, {"type": "string", "enum": Unit::ALL.map(Unit::name)}]});

/// Protobuf's JSON writes a whole number bare, with a fraction of zero, or in quotes.
fn number<'de, D: Deserializer<'de>, T: TryFrom<u64>>(json: D) -> Result<Option<T>, D::Error> {
    let number = match Value::deserialize(json)? {
        Value::Null => return Ok(None),
        Value::String(text) => text.parse().ok(),
        value => value.as_u64().or(value
            .as_f64()
            .filter(|n| n.fract() == 0.0 && (0.0..9e15).contains(n))
            .map(|n| n as u64)),
    };
    let number = number.and_then(|number| T::try_from(number).ok());
    number.map(Some).ok_or_else(|| {
        Error::custom(format!(
            "expected a whole number of {} bits, not below 0",
            size_of::<T>() * 8
        ))
    })
}

fn unit<'de, D: Deserializer<'de>>(json: D) -> Result<i32, D::Error> {
    let number = match Value::deserialize(json)? {
        Value::Null => Some(0),
        Value::String(name) if name == "UNKNOWN" => Some(0),
        Value::String(name) => Unit::ALL
            .into_iter()
            .find(|unit| unit.name().eq_ignore_ascii_case(&name))
            .map(|unit| unit as i32),
        value => value.as_i64().and_then(|number| number.try_into().ok()),
    };
    number.ok_or_else(|| Error::custom("expected a unit, such as SECOND or MINUTE"))
}

impl From<RateLimitRequest> for Request {
    fn from(message: RateLimitRequest) -> Self {
        let entry = |entry: DescriptorEntry| Entry {
            key: entry.key.unwrap_or_default().into(),
            value: entry.value.unwrap_or_default().into(),
        };
        let descriptors = message.descriptors.into_iter().map(|descriptor| Descriptor {
            entries: descriptor.entries.into_iter().flatten().map(entry).collect(),
            limit: descriptor.limit.and_then(|limit| {
                Override::new(
                    limit.requests_per_unit.unwrap_or(0),
                    limit.unit,
                    limit.unit_multiplier,
                )
            }),
            hits_addend: descriptor.hits_addend,
            is_negative_hits: descriptor.is_negative_hits.unwrap_or(false),
        });
        Self {
            domain: message.domain.into(),
            descriptors: descriptors.collect(),
            hits_addend: message.hits_addend.unwrap_or(0),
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

impl From<Decision> for RateLimitResponse {
    fn from(decision: Decision) -> Self {
        let code = |over| if over { Code::OverLimit } else { Code::Ok };
        let status = |status: &Status| DescriptorStatus {
            code: code(status.is_over()),
            current_limit: status.usage().map(|usage| RateLimit {
                requests_per_unit: usage.limit.amount,
                unit: usage.limit.period.unit().name(),
                name: usage.name.as_deref().map(str::to_owned),
                unit_multiplier: usage.unit_multiplier(),
            }),
            limit_remaining: status.remaining(),
            duration_until_reset: status.usage().map(|usage| format!("{}s", usage.reset_seconds())),
        };
        Self {
            overall_code: code(decision.denied),
            statuses: decision.statuses.iter().map(status).collect(),
            response_headers_to_add: decision
                .headers
                .into_iter()
                .map(|(key, value)| HeaderValue { key, value })
                .collect(),
            raw_body: BASE64_STANDARD.encode(decision.body),
            dynamic_metadata: decision.metadata,
        }
    }
}
