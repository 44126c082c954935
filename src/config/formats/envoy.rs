//! Reads envoyproxy/ratelimit's format: a `domain` and its `descriptors`.

use std::sync::Arc;

use crate::config::document::{Id, digest};
use crate::config::fields::{Context, Fields, Result};
use crate::config::rules::descriptors::{self, Dialect};
use crate::config::rules::{limit, step, typos};
use crate::config::yaml::{Value, YamlNode};
use crate::policy::{Resource, Rule, Step};

pub fn read<'a>(
    root: &'a YamlNode,
    dialect: Envoy,
    context: &mut Context<'a>,
) -> Result<'a, Resource> {
    typos::refuse_misspelt_list(root)?;
    // A dump of an xDS resource also has that resource's `name`.
    let fields = Fields::lenient(root, &[&["domain", "descriptors", "name"]], context)?;
    let resource = Resource {
        domain: fields.require_text("domain")?.into(),
        tree: descriptors::tree(fields.list("descriptors")?, dialect, &mut Vec::new(), context)?,
        ..Resource::default()
    };
    descriptors::check_not_empty(resource, root, "`descriptors`", root, context)
}

pub fn id(root: &YamlNode) -> Id {
    let top_level = root.peek("descriptors").and_then(|node| node.list().ok()).unwrap_or_default();
    let steps: Vec<_> =
        top_level.iter().map(|node| (node.peek_text("key"), node.peek_text("value"))).collect();
    match root.peek_text("domain") {
        Some(domain) => Id::Domain(domain.into(), digest(steps)),
        None => Id::Nameless(digest(root)),
    }
}

/// A field that was dropped because its mapping gives it again.
pub struct RepeatedField {
    pub name: Box<str>,
    pub dropped: YamlNode,
    pub kept_line: u32,
}

/// Keeps only the last of each repeated field, as envoyproxy/ratelimit does.
pub fn drop_repeated_fields(node: &mut YamlNode, found: &mut Vec<RepeatedField>) {
    if let Value::Map(fields) = &mut node.value {
        // A mapping of rules has few fields, and looking through those is quicker than hashing.
        let mut index = 0;
        while index < fields.len() && fields.len() <= 64 {
            match fields[index + 1..].iter().find(|(name, _)| *name == fields[index].0) {
                Some((_, kept)) => {
                    let kept_line = kept.line;
                    let (name, dropped) = fields.remove(index);
                    found.push(RepeatedField { name, dropped, kept_line });
                }
                None => index += 1,
            }
        }
    }
    for child in node.children_mut() {
        drop_repeated_fields(child, found);
    }
}

/// Says where the rules came from, which changes the meaning of a few fields.
#[derive(Clone, Copy, PartialEq)]
pub enum Envoy {
    InFile,
    OverXds,
}

impl Dialect for Envoy {
    const FIELDS: &[&str] = &["quotaMode", "metadata", "detailedMetric", "valueToMetric"];

    fn step<'a>(self, fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Step> {
        // Envoy Gateway repeats a route's key as its value, and a host may be `*`.
        let is_glob = |key: &str, value: &str| {
            value.contains('*') && !(self == Self::OverXds && value == key)
        };
        let mut step = step::read(fields, is_glob, context)?;
        step.value_in_metrics = fields.flag("valueToMetric")?;
        Ok(step)
    }

    fn rule<'a>(
        self,
        fields: Fields<'a>,
        path: &[Step],
        context: &mut Context<'a>,
    ) -> Result<'a, (Option<Rule>, Self)> {
        let detailed = fields.flag("detailedMetric")?;
        let quota_mode = fields.flag("quotaMode")?;
        let metadata = fields.read("metadata", |node| match node.to_json() {
            serde_json::Value::Object(map) => Ok(Arc::new(map)),
            _ => Err(node.expected("a mapping")),
        })?;
        let mut base = Rule { steps: path.into(), quota_mode, metadata, ..Rule::default() };
        for step in &mut base.steps {
            step.value_in_metrics |= detailed;
        }
        Ok((limit::read(fields, &base, &["replaces"], context)?, self))
    }
}
