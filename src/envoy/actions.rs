//! Writes actions in the form of Envoy's config, with no deprecated field.

use ipnet::IpNet;
use serde_json::{Value, json};

use crate::policy::{
    Action, ActionList, Endpoint, HeaderMatcher, HeaderTest, HitsAddend, LimitSource, MetadataKey,
    MetadataSource,
};

/// Returns the fields of a `rateLimits` entry other than its actions, each as an object of its own.
pub fn entry_fields(rate_limit: &ActionList) -> Result<Vec<Value>, String> {
    if let Some(ambiguity) = &rate_limit.ambiguity {
        return Err(ambiguity.clone());
    }
    if let Some(problem) = rate_limit.early_lease_problem() {
        return Err(problem.into());
    }
    let cost = match &rate_limit.cost {
        None if rate_limit.counts_tokens => {
            return Err("`type: TOKEN` would count requests in Envoy; say where the tokens are with `hitsAddend`".into());
        }
        None => None,
        Some(HitsAddend::Number(number)) => Some(json!({"number": number})),
        Some(HitsAddend::Format(format)) => Some(json!({"format": format.text})),
    };
    let fields = [
        rate_limit.limit.as_ref().map(|source| json!({"limit": limit(source)})),
        cost.map(|cost| json!({"hits_addend": cost})),
        rate_limit.on_stream_done.then(|| json!({"apply_on_stream_done": true})),
    ];
    Ok(fields.into_iter().flatten().collect())
}

fn limit(source: &LimitSource) -> Value {
    match source {
        LimitSource::Metadata(key) => {
            json!({"dynamic_metadata": {"metadata_key": metadata_key(key)}})
        }
        LimitSource::Fixed(limit) => {
            let unit = limit.period.unit().name();
            json!({"rate_limit": {"requests_per_unit": limit.amount, "unit": unit}})
        }
    }
}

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
        Action::MaskedRemoteAddress { v4, v6 } => {
            ("masked_remote_address", json!({"v4_prefix_mask_len": v4, "v6_prefix_mask_len": v6}))
        }
        Action::QueryParameter { name, skip_if_absent, .. } => (
            "query_parameters",
            json!({"query_parameter_name": name, "descriptor_key": key, "skip_if_absent": skip_if_absent.then_some(true)}),
        ),
        Action::Cel { .. } => {
            return Err(
                r#"the action "cel" cannot be written for Envoy; it is agentgateway's"#.into()
            );
        }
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
        Action::ParameterMatch { value, expect, parameters, .. } => (
            "query_parameter_value_match",
            json!({
                "descriptor_key": key,
                "descriptor_value": value,
                "expect_match": (!expect).then_some(false),
                "query_parameters": parameters.iter().map(header_matcher).collect::<Result<Value, _>>()?,
            }),
        ),
        Action::AddressMatch { value, ranges, invert, .. } => {
            let range = |range: &IpNet| json!({"address_prefix": range.addr(), "prefix_len": range.prefix_len()});
            let ranges: Value = ranges.iter().map(range).collect();
            let fields = json!({
                "descriptor_key": key,
                "descriptor_value": value.as_deref().unwrap_or(Action::CLIENT_ADDRESS),
                "address_matcher": {"ranges": ranges, "invert_match": invert},
            });
            ("remote_address_match", fields)
        }
        Action::Metadata { source, from, default, skip_if_absent, .. } => (
            "metadata",
            json!({
                "descriptor_key": key,
                "metadata_key": metadata_key(from),
                "default_value": default,
                "skip_if_absent": skip_if_absent.then_some(true),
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
    let (name, mut test) = match &matcher.test {
        HeaderTest::Exact(text) => ("string_match", json!({"exact": text})),
        HeaderTest::Prefix(text) => ("string_match", json!({"prefix": text})),
        HeaderTest::Suffix(text) => ("string_match", json!({"suffix": text})),
        HeaderTest::Contains(text) => ("string_match", json!({"contains": text})),
        HeaderTest::Regex(pattern) => ("string_match", regex(super::re2::check(pattern.source())?)),
        HeaderTest::Endpoint(endpoint) => ("string_match", regex(&endpoint_regex(endpoint))),
        HeaderTest::Range(range) => {
            ("range_match", json!({"start": range.start, "end": range.end}))
        }
        HeaderTest::Present(present) => ("present_match", json!(present)),
    };
    if let Value::Object(test) = &mut test
        && matcher.ignore_case
    {
        test.insert("ignore_case".into(), true.into());
    }
    let mut fields = json!({"name": matcher.name, name: test});
    if matcher.invert {
        fields["invert_match"] = true.into();
    }
    if matcher.is_empty_if_absent {
        fields["treat_missing_header_as_empty"] = true.into();
    }
    Ok(fields)
}

/// `:path` includes the query. `\C` is any byte to RE2, whose `.` can stop at one that is not UTF-8.
fn endpoint_regex(endpoint: &Endpoint) -> String {
    let segments: Vec<String> =
        endpoint.segments().map(|segment| segment.map_or("[^/?]+".into(), segment_regex)).collect();
    segments.join("/") + r"(\?\C*)?"
}

/// The digits of a percent escape match in either case.
fn segment_regex(segment: &str) -> String {
    let mut pieces = segment.split('%');
    let start = regex::escape(pieces.next().unwrap_or_default());
    pieces.fold(start, |text, piece| {
        let (digits, rest) = piece.split_at_checked(2).unwrap_or((piece, ""));
        format!("{text}%(?i:{}){}", regex::escape(digits), regex::escape(rest))
    })
}

fn metadata_key(key: &MetadataKey) -> Value {
    json!({"key": key.namespace, "path": key.path.iter().map(|step| json!({"key": step})).collect::<Value>()})
}
