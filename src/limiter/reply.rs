//! What a decision carries for Envoy to pass on: response headers and dynamic metadata.

use serde_json::{Map, Value, json};

use super::{Decision, Options};
use crate::policy::{Descriptor, Match, Request};

#[derive(Clone, Debug, Default)]
pub enum ResponseHeaders {
    #[default]
    Off,
    /// envoyproxy/ratelimit's three, with the reset in seconds from now.
    Named(HeaderNames),
}

#[derive(Clone, Debug)]
pub struct HeaderNames {
    pub limit: String,
    pub remaining: String,
    pub reset: String,
}

pub(super) fn dress(
    decision: &mut Decision,
    request: &Request,
    matches: &[Match<'_>],
    options: &Options,
) {
    if let ResponseHeaders::Named(names) = &options.response_headers
        && let Some(usage) = decision.tightest()
    {
        decision.headers = vec![
            (names.limit.clone(), usage.limit.amount.to_string()),
            (names.remaining.clone(), usage.remaining.to_string()),
            (names.reset.clone(), usage.reset_seconds.to_string()),
        ];
    }
    if options.dynamic_metadata {
        decision.metadata = Some(metadata(decision, request, matches));
    }
}

/// The request, and the `metadata` of the rules that it passed, in envoyproxy/ratelimit's shape.
fn metadata(decision: &Decision, request: &Request, matches: &[Match<'_>]) -> Map<String, Value> {
    let mut passed = Map::new();
    for found in matches.iter().filter(|found| found.applies() && found.limit.is_some()) {
        if let Some(metadata) =
            found.rule.metadata.as_ref().filter(|_| !decision.statuses[found.descriptor].is_over())
        {
            merge(&mut passed, metadata);
        }
    }
    let mut fields = Map::new();
    fields.insert("domain".into(), String::from_utf8_lossy(&request.domain).into());
    fields.insert("descriptors".into(), request.descriptors.iter().map(describe).collect());
    if request.hits_addend != 0 {
        fields.insert("hitsAddend".into(), request.hits_addend.into());
    }
    if !passed.is_empty() {
        fields.insert("metadata".into(), passed.into());
    }
    fields
}

fn describe(descriptor: &Descriptor) -> Value {
    let mut fields = json!({ "entries": descriptor.entries.iter().map(ToString::to_string).collect::<Vec<_>>() });
    if let Some(limit) = descriptor.limit {
        fields["limit"] =
            format!("requests_per_unit:{} unit:{}", limit.amount, limit.period.unit().name())
                .into();
    }
    if let Some(hits) = descriptor.hits_addend {
        fields["hitsAddend"] = hits.into();
    }
    fields
}

/// Mappings are merged, and anything else keeps its first value.
fn merge(into: &mut Map<String, Value>, from: &Map<String, Value>) {
    for (key, value) in from {
        match (into.get_mut(key), value) {
            (Some(Value::Object(into)), Value::Object(from)) => merge(into, from),
            (Some(_), _) => {}
            (None, _) => drop(into.insert(key.clone(), value.clone())),
        }
    }
}
