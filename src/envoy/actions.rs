//! Actions in Envoy's own terms, with no deprecated field.

use serde_json::{Value, json};

use crate::policy::{Action, Endpoint, HeaderMatcher, HeaderTest, MetadataKey, MetadataSource};

pub fn action(action: &Action) -> Result<Value, String> {
    let key = action.key();
    let (name, mut fields) = match action {
        Action::SourceCluster => ("source_cluster", json!({})),
        Action::DestinationCluster => ("destination_cluster", json!({})),
        Action::RemoteAddress => ("remote_address", json!({})),
        Action::Header { name, skip_if_absent, .. } => (
            "request_headers",
            json!({"header_name": name, "descriptor_key": key, "skip_if_absent": skip_if_absent.then_some(true)}),
        ),
        Action::GenericKey { value, .. } => (
            "generic_key",
            json!({"descriptor_key": (key != "generic_key").then_some(key), "descriptor_value": value}),
        ),
        Action::HeaderValueMatch { value, expect, headers, .. } => (
            "header_value_match",
            json!({
                "descriptor_key": (key != "header_match").then_some(key),
                "descriptor_value": value,
                "expect_match": (!expect).then_some(false),
                "headers": headers.iter().map(header_matcher).collect::<Result<Value, _>>()?,
            }),
        ),
        Action::Metadata { source, from, default, .. } => (
            "metadata",
            json!({
                "descriptor_key": key,
                "metadata_key": metadata_key(from),
                "default_value": default,
                "source": (*source == MetadataSource::RouteEntry).then_some("ROUTE_ENTRY"),
            }),
        ),
        Action::Unknown(name) => {
            return Err(format!("the action {name:?} cannot be written for Envoy"));
        }
    };
    if let Value::Object(fields) = &mut fields {
        fields.retain(|_, value| !value.is_null());
    }
    Ok(json!({name: fields}))
}

fn header_matcher(matcher: &HeaderMatcher) -> Result<Value, String> {
    let regex = |source: &str| json!({"safe_regex": {"regex": source}});
    let (name, test) = match &matcher.test {
        HeaderTest::Exact(text) => ("string_match", json!({"exact": text})),
        HeaderTest::Prefix(text) => ("string_match", json!({"prefix": text})),
        HeaderTest::Suffix(text) => ("string_match", json!({"suffix": text})),
        HeaderTest::Regex(pattern) => ("string_match", regex(super::re2::check(pattern.source())?)),
        HeaderTest::Endpoint(endpoint) => ("string_match", regex(&endpoint_regex(endpoint))),
        HeaderTest::Range(range) => {
            ("range_match", json!({"start": range.start, "end": range.end}))
        }
        HeaderTest::Present(present) => ("present_match", json!(present)),
    };
    let mut fields = json!({"name": matcher.name, name: test});
    if matcher.invert {
        fields["invert_match"] = true.into();
    }
    Ok(fields)
}

/// `:path` includes the query. `\C` is any byte to RE2, whose `.` can stop at one that is not UTF-8.
fn endpoint_regex(endpoint: &Endpoint) -> String {
    let segments: Vec<String> =
        endpoint.segments().map(|segment| segment.map_or("[^/?]+".into(), regex::escape)).collect();
    segments.join("/") + r"(\?\C*)?"
}

pub fn metadata_key(key: &MetadataKey) -> Value {
    json!({"key": key.namespace, "path": key.path.iter().map(|step| json!({"key": step})).collect::<Value>()})
}
