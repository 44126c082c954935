//! envoyproxy/ratelimit's format: a `domain` and its `descriptors`.

use std::sync::Arc;

use super::descriptors::{self, Dialect};
use super::fields::Fields;
use super::node::Node;
use super::problem::{Context, Result};
use super::{Id, digest, limit};
use crate::policy::{Pattern, Resource, Rule, Step, ValueTest};

pub fn read<'a>(root: &'a Node, dialect: Envoy, context: &mut Context<'a>) -> Result<'a, Resource> {
    // `name` is an xDS resource's, which a dump of one keeps.
    let fields = Fields::lenient(root, &[&["domain", "descriptors", "name"]], context)?;
    let resource = Resource {
        domain: fields.require_text("domain")?.into(),
        tree: descriptors::tree(fields.list("descriptors")?, dialect, &mut Vec::new(), context)?,
        ..Resource::default()
    };
    Ok(descriptors::warn_if_empty(resource, root, context))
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
    const FIELDS: &[&str] =
        &["quotaMode", "metadata", "shareThreshold", "detailedMetric", "valueToMetric"];

    fn step<'a>(self, fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Step> {
        let mut step = descriptors::step(fields, context)?;
        if let ValueTest::Exact(value) = &step.test
            && value.contains('*')
            // Envoy Gateway repeats a route's key as its value, and a host may be `*`.
            && !(self == Self::OverXds && **value == *step.key)
        {
            step.test = ValueTest::pattern(Pattern::glob(value));
        }
        if fields.flag("shareThreshold")? {
            let ValueTest::Pattern { shared, .. } = &mut step.test else {
                return Err(fields.node.problem("`share_threshold` needs a value with `*` in it"));
            };
            *shared = true;
        }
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
        let Some(rate_limit) = fields.get("rateLimit") else { return Ok((None, self)) };

        let rate_limit = Fields::strict(rate_limit, &[limit::FIELDS, &["replaces"]])?;
        let mut rule =
            Rule { steps: path.into(), quota_mode, metadata, ..limit::read(rate_limit, context)? };
        rule.steps.iter_mut().for_each(|step| step.value_in_metrics |= detailed);
        // Gateways that use xDS report costs after the response, and it has no field to say so.
        rule.limit
            .iter_mut()
            .filter(|_| self == Self::OverXds)
            .for_each(|limit| limit.overdraft = Some(true));
        for item in rate_limit.list("replaces")? {
            let name = Fields::strict(item, &[&["name"]])?.require_text("name")?;
            if rule.name.as_deref() == Some(name) {
                return Err(item.problem("a rule cannot replace itself"));
            }
            rule.replaces.push(name.into());
        }
        Ok((Some(rule), self))
    }
}
