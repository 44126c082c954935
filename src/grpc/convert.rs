//! Converts Envoy's messages to ours, and back.

use prost_types::value::Kind;
use serde_json::Value;

use crate::limiter::{Reply, Status};
use crate::policy::{CallerLimit, Descriptor, Entry, Request};
use crate::proto::envoy::config::core::v3::HeaderValue;
use crate::proto::envoy::service::ratelimit::v3::rate_limit_response::{
    Code, DescriptorStatus, RateLimit,
};
use crate::proto::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};

pub fn request(message: RateLimitRequest) -> Request {
    let descriptors = message.descriptors.into_iter().map(|descriptor| Descriptor {
        limit: descriptor.limit.and_then(|limit| {
            CallerLimit::new(limit.requests_per_unit, limit.unit, limit.unit_multiplier)
        }),
        hits_addend: descriptor.hits_addend,
        is_negative_hits: descriptor.is_negative_hits,
        ..Descriptor::new(
            descriptor
                .entries
                .into_iter()
                .map(|entry| Entry { key: entry.key, value: entry.value })
                .collect(),
        )
    });
    Request {
        domain: message.domain,
        descriptors: descriptors.collect(),
        hits_addend: message.hits_addend,
        keeps_reservations: false,
    }
}

pub fn response(reply: Reply) -> RateLimitResponse {
    let headers =
        |pairs: Vec<_>| pairs.into_iter().map(|(key, value)| HeaderValue { key, value }).collect();
    RateLimitResponse {
        overall_code: code(reply.verdict.is_denied()),
        statuses: reply.statuses.iter().map(status).collect(),
        response_headers_to_add: headers(reply.headers),
        request_headers_to_add: headers(reply.upstream_headers),
        raw_body: reply.body.into(),
        dynamic_metadata: reply.metadata.map(structure),
    }
}

fn code(over: bool) -> i32 {
    (if over { Code::OverLimit } else { Code::Ok }).into()
}

fn status(status: &Status) -> DescriptorStatus {
    let usage = status.usage();
    DescriptorStatus {
        code: code(status.is_over()),
        current_limit: usage.map(|usage| RateLimit {
            requests_per_unit: usage.requests_per_unit(),
            unit: usage.unit().map_or(0, |unit| unit as i32),
            name: usage.quotable_name().unwrap_or_default(),
            unit_multiplier: usage.unit_multiplier(),
        }),
        limit_remaining: status.remaining(),
        duration_until_reset: usage
            .map(|usage| prost_types::Duration { seconds: usage.reset_seconds() as i64, nanos: 0 }),
    }
}

fn structure(fields: serde_json::Map<String, Value>) -> prost_types::Struct {
    prost_types::Struct {
        fields: fields.into_iter().map(|(key, json)| (key, value(json))).collect(),
    }
}

fn value(json: Value) -> prost_types::Value {
    let kind = match json {
        Value::Null => Kind::NullValue(0),
        Value::Bool(flag) => Kind::BoolValue(flag),
        Value::Number(number) => Kind::NumberValue(number.as_f64().unwrap_or_default()),
        Value::String(text) => Kind::StringValue(text),
        Value::Array(items) => Kind::ListValue(prost_types::ListValue {
            values: items.into_iter().map(value).collect(),
        }),
        Value::Object(fields) => Kind::StructValue(structure(fields)),
    };
    prost_types::Value { kind: Some(kind) }
}
