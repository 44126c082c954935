//! Reads an xDS resource, by turning it into the tree of an envoyproxy/ratelimit file.

use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;
use prost::{DecodeError, Message as _};
use prost_types::value::Kind;

use super::envoy;
use crate::config::Defaults;
use crate::config::diagnostics::Message;
use crate::config::document::{Body, Document, Id, SourceText};
use crate::config::fields::Context;
use crate::config::yaml::{TextError, Value, YamlNode};
use crate::policy::{Request, Resource, Unit};
use crate::proto::ratelimit::config::ratelimit::v3::RateLimitPolicy;

pub const TYPE_URL: &str = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig";

pub const KIND: &str = "XdsRateLimit";

/// A `RateLimitConfig` whose descriptors are still encoded. They are decoded a level at a time,
/// since prost refuses a message that nests 100 deep, and Envoy Gateway's can.
#[derive(prost::Message)]
struct Config {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    domain: String,
    #[prost(bytes = "bytes", repeated, tag = "3")]
    descriptors: Vec<Bytes>,
}

/// A `RateLimitDescriptor` whose children are still encoded.
#[derive(prost::Message)]
struct Descriptor {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
    #[prost(message, optional, tag = "3")]
    rate_limit: Option<RateLimitPolicy>,
    #[prost(bytes = "bytes", repeated, tag = "4")]
    descriptors: Vec<Bytes>,
    #[prost(bool, tag = "5")]
    shadow_mode: bool,
    #[prost(bool, tag = "6")]
    detailed_metric: bool,
    #[prost(bool, tag = "7")]
    quota_mode: bool,
    #[prost(message, optional, tag = "8")]
    metadata: Option<prost_types::Struct>,
}

pub fn read(type_url: &str, bytes: &[u8], defaults: Defaults) -> Document {
    let config = match type_url {
        TYPE_URL => Config::decode(bytes).map_err(|error| error.to_string()),
        _ => Err(format!("a resource of the type {type_url:?} is no RateLimitConfig")),
    };
    let names = config.as_ref().map(|config| (config.name.clone(), config.domain.clone()));
    let (name, domain) = names.unwrap_or_default();
    let label = if name.is_empty() { &domain } else { &name };
    let file: Arc<str> = format!("xds:{label}").into();
    let mut document = config
        .and_then(|config| compile(&file, config, defaults).map_err(|error| error.to_string()))
        .unwrap_or_else(|cause| {
            // prost's errors name only fields of the protocol.
            Document::broken(&file, TextError::new(0, Message::harmless(cause)), bytes)
        });
    document.kind = KIND;
    document.name = label.clone();
    document.source_text = Some(Arc::new(SourceText::Xds(bytes.into())));
    if !name.is_empty() {
        document.id = Id::Resource(String::new(), name);
    }
    document
}

fn compile(file: &Arc<str>, config: Config, defaults: Defaults) -> Result<Document, DecodeError> {
    let name = config.domain.clone();
    let root = tree(config)?;
    let mut context = Context::new(file.clone(), defaults);
    let origin = context.origin(&root);
    let body = match envoy::read(&root, envoy::Envoy::OverXds, &mut context) {
        Ok(rules) => {
            Body::Rules(Arc::new(Resource { name: name.clone(), origin: origin.clone(), ..rules }))
        }
        Err(problem) => Body::Rejected(problem.describe(file, &root, "")),
    };

    Ok(Document {
        id: envoy::id(&root),
        warnings: context.describe_warnings(&root, ""),
        origin,
        kind: "",
        name,
        body,
        source_text: None,
    })
}

/// Returns the tree of the envoyproxy/ratelimit file that has the same rules as this resource.
pub fn as_file(bytes: &[u8]) -> Option<YamlNode> {
    tree(Config::decode(bytes).ok()?).ok()
}

fn tree(config: Config) -> Result<YamlNode, DecodeError> {
    Ok(map([("domain", text(config.domain)), ("descriptors", siblings(config.descriptors, 0)?)]))
}

/// Envoy Gateway gives each rule a chain of its own, even where two start alike. Those are merged,
/// unless both put a limit on one descriptor and differ. They then stay, for the reader to refuse.
fn siblings(descriptors: Vec<Bytes>, depth: usize) -> Result<Option<YamlNode>, DecodeError> {
    // No call has entries enough to reach these.
    if depth == Request::MAX_ENTRIES {
        return Ok(list(descriptors.iter().map(|_| node(Value::TooDeep)).collect()));
    }
    let mut merged = Vec::<Descriptor>::with_capacity(descriptors.len());
    let mut indexes = HashMap::<_, usize>::new();
    // Most descriptors have no sibling, and need not be hashed.
    let is_alone = descriptors.len() == 1;
    for encoded in descriptors {
        let mut next = Descriptor::decode(encoded)?;
        let index = if is_alone {
            0
        } else {
            *indexes.entry((next.key.clone(), next.value.clone())).or_insert(merged.len())
        };
        match merged.get_mut(index).filter(|first| !conflict(first, &next)) {
            None => merged.push(next),
            Some(first) => {
                let mut children = std::mem::take(&mut first.descriptors);
                children.append(&mut next.descriptors);
                if first.rate_limit.is_none() {
                    *first = next;
                }
                first.descriptors = children;
            }
        }
    }
    let mut nodes = Vec::with_capacity(merged.len());
    for mut parent in merged {
        let children = siblings(std::mem::take(&mut parent.descriptors), depth + 1)?;
        nodes.push(descriptor(parent, children));
    }
    Ok(list(nodes))
}

fn conflict(one: &Descriptor, other: &Descriptor) -> bool {
    one.rate_limit.is_some()
        && other.rate_limit.is_some()
        && (&one.rate_limit, one.shadow_mode, one.quota_mode, &one.metadata)
            != (&other.rate_limit, other.shadow_mode, other.quota_mode, &other.metadata)
}

fn descriptor(descriptor: Descriptor, children: Option<YamlNode>) -> YamlNode {
    map([
        ("key", text(descriptor.key)),
        ("value", text(descriptor.value)),
        ("rate_limit", descriptor.rate_limit.map(policy)),
        ("descriptors", children),
        ("shadow_mode", flag(descriptor.shadow_mode)),
        ("detailed_metric", flag(descriptor.detailed_metric)),
        ("quota_mode", flag(descriptor.quota_mode)),
        ("metadata", descriptor.metadata.map(structure)),
    ])
}

fn policy(policy: RateLimitPolicy) -> YamlNode {
    let replaced = policy.replaces.into_iter().map(|replaced| map([("name", text(replaced.name))]));
    let unit = Unit::from_number(policy.unit).and_then(|unit| text(unit.name().to_lowercase()));
    map([
        ("unit", unit.or((policy.unit != 0).then(|| bare(policy.unit)))),
        ("requests_per_unit", Some(bare(policy.requests_per_unit))),
        ("unlimited", flag(policy.unlimited)),
        // Gateways that use xDS report costs after the response, and xDS has no field to say so.
        ("overdraft", flag(!policy.unlimited)),
        ("name", text(policy.name)),
        ("replaces", list(replaced.collect())),
    ])
}

fn structure(fields: prost_types::Struct) -> YamlNode {
    node(Value::Map(
        fields.fields.into_iter().map(|(key, field)| (key.into(), value(field))).collect(),
    ))
}

fn value(proto: prost_types::Value) -> YamlNode {
    match proto.kind {
        None | Some(Kind::NullValue(_)) => node(Value::Null),
        Some(Kind::BoolValue(flag)) => bare(flag),
        Some(Kind::NumberValue(number)) => bare(number),
        Some(Kind::StringValue(text)) => node(Value::Text(text.into())),
        Some(Kind::ListValue(items)) => {
            node(Value::List(items.values.into_iter().map(value).collect()))
        }
        Some(Kind::StructValue(fields)) => structure(fields),
    }
}

/// A field that holds protobuf's default is left out, which is what `None` means below.
fn map<const N: usize>(fields: [(&str, Option<YamlNode>); N]) -> YamlNode {
    node(Value::Map(
        fields.into_iter().filter_map(|(key, node)| Some((key.into(), node?))).collect(),
    ))
}

fn list(items: Vec<YamlNode>) -> Option<YamlNode> {
    (!items.is_empty()).then(|| node(Value::List(items)))
}

fn text(text: String) -> Option<YamlNode> {
    (!text.is_empty()).then(|| node(Value::Text(text.into())))
}

fn flag(is_set: bool) -> Option<YamlNode> {
    is_set.then(|| bare(true))
}

fn bare(scalar: impl ToString) -> YamlNode {
    node(Value::Bare(scalar.to_string().into()))
}

fn node(value: Value) -> YamlNode {
    YamlNode { line: 0, value }
}
