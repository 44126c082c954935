//! envoyproxy/ratelimit's format: a `domain` and its `descriptors`.

use std::sync::Arc;

use super::descriptors::{self, Dialect};
use super::fields::Fields;
use super::node::Node;
use super::problem::{Context, Result};
use super::{Id, digest, limit, slips, step};
use crate::policy::{Resource, Rule, Step};

pub fn read<'a>(root: &'a Node, dialect: Envoy, context: &mut Context<'a>) -> Result<'a, Resource> {
    slips::misspelt(root)?;
    // `name` is an xDS resource's, which a dump of one keeps.
    let fields = Fields::lenient(root, &[&["domain", "descriptors", "name"]], context)?;
    let resource = Resource {
        domain: fields.require_text("domain")?.into(),
        tree: descriptors::tree(fields.list("descriptors")?, dialect, &mut Vec::new(), context)?,
        ..Resource::default()
    };
    descriptors::check_not_empty(resource, (root, "`descriptors`"), root, context)
}

pub fn id(root: &Node) -> Id {
    let top = root.peek("descriptors").and_then(|node| node.list().ok()).unwrap_or_default();
    let steps: Vec<_> =
        top.iter().map(|node| (node.peek_text("key"), node.peek_text("value"))).collect();
    match root.peek_text("domain") {
        Some(domain) => Id::Domain(domain.into(), digest(steps)),
        None => Id::Nameless(digest(root)),
    }
}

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
        let (detailed, quota_mode) = (fields.flag("detailedMetric")?, fields.flag("quotaMode")?);
        let metadata = fields.read("metadata", |node| match node.to_json() {
            serde_json::Value::Object(map) => Ok(Arc::new(map)),
            _ => Err(node.expected("a mapping")),
        })?;
        let mut base = Rule { steps: path.into(), quota_mode, metadata, ..Rule::default() };
        base.steps.iter_mut().for_each(|step| step.value_in_metrics |= detailed);
        let mut rule = limit::rules(fields, &base, &["replaces"], context)?;
        // Gateways that use xDS report costs after the response, and it has no field to say so.
        if let (Self::OverXds, Some(Rule { limit: Some(limit), .. })) = (self, &mut rule) {
            limit.overdraft = Some(true);
        }
        Ok((rule, self))
    }
}
