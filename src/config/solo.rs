//! Solo's formats: `RateLimitConfig`, `RateLimitServerConfig` and Gloo's `Settings`.

use std::sync::Arc;

use super::descriptors::{self, Dialect, STEP_FIELDS};
use super::fields::Fields;
use super::node::Node;
use super::problem::{Context, Result, closest, quoted};
use super::{actions, limit};
use crate::policy::{Resource, Rule, RuleKind, Sets, Step};

/// The annotation that gives a resource a domain of its own choosing.
pub const DOMAIN_ANNOTATION: &str = "weir/domain";

const TOP_FIELDS: &[&str] = &["apiVersion", "kind", "metadata", "spec", "status"];
const METADATA_FIELDS: &[&str] = &[
    "name",
    "namespace",
    "annotations",
    "labels",
    "uid",
    "resourceVersion",
    "generation",
    "generateName",
    "creationTimestamp",
    "deletionTimestamp",
    "deletionGracePeriodSeconds",
    "finalizers",
    "ownerReferences",
    "managedFields",
    "selfLink",
    "clusterName",
];
const RAW_FIELDS: &[&str] = &["descriptors", "setDescriptors", "rateLimits"];
const SET_FIELDS: &[&str] = &["simpleDescriptors", "rateLimit", "alwaysApply", "shadowMode"];

/// The namespace and name, if the document has a name.
pub fn name(root: &Node) -> Option<(&str, &str)> {
    let metadata = root.peek("metadata")?;
    Some((metadata.peek_text("namespace").unwrap_or("default"), metadata.peek_text("name")?))
}

pub fn rate_limit_config<'a>(
    root: &'a Node,
    name: &str,
    context: &mut Context<'a>,
) -> Result<'a, Resource> {
    let top = Fields::lenient(root, &[TOP_FIELDS], context)?;
    let metadata = Fields::lenient(top.require("metadata")?, &[METADATA_FIELDS], context)?;
    metadata.require_text("name")?;
    metadata.text("namespace")?;
    let annotations =
        metadata.read("annotations", |node| Fields::new(node, &[&[DOMAIN_ANNOTATION]]))?;
    for (name, node) in annotations.into_iter().flat_map(Fields::iter) {
        if name != DOMAIN_ANNOTATION
            && (name.starts_with("weir") || closest(name, [DOMAIN_ANNOTATION]).is_some())
        {
            context.warn(
                node.problem(format!("unknown annotation; did you mean `{DOMAIN_ANNOTATION}`?")),
            );
        }
    }
    let domain = match annotations.filter(|fields| fields.node.peek(DOMAIN_ANNOTATION).is_some()) {
        Some(annotations) => Some(annotations.require_text(DOMAIN_ANNOTATION)?),
        None => None,
    };

    let spec = Fields::lenient(top.require("spec")?, &[&["raw", "destinationServers"]], context)?;
    let rules = rules(spec.require("raw")?, context)?;
    Ok(Resource { domain: domain.unwrap_or(name).into(), scoped: domain.is_none(), ..rules })
}

/// The rate limit section of a `Settings`, which holds much else that is not ours to check.
pub fn settings_section(root: &Node) -> Option<&Node> {
    let spec = root.peek("spec")?;
    ["ratelimit", "rateLimit", "rate_limit"].into_iter().find_map(|name| spec.peek(name))
}

pub fn settings<'a>(section: &'a Node, context: &mut Context<'a>) -> Result<'a, Resource> {
    Ok(Resource { domain: "custom".into(), ..rules(section, context)? })
}

fn rules<'a>(raw: &'a Node, context: &mut Context<'a>) -> Result<'a, Resource> {
    let fields = Fields::lenient(raw, &[RAW_FIELDS], context)?;
    let resource = Resource {
        tree: descriptors::tree(
            fields.list("descriptors")?,
            Priority::default(),
            &mut Vec::new(),
            context,
        )?,
        sets: sets(fields.list("setDescriptors")?, context)?,
        actions: actions::read(fields.list("rateLimits")?, context)?,
        ..Resource::default()
    };
    Ok(descriptors::warn_if_empty(resource, raw, context))
}

/// What a descriptor with no limit of its own hands down.
#[derive(Clone, Copy, Default)]
struct Priority {
    weight: u32,
    always_apply: bool,
}

impl Dialect for Priority {
    const FIELDS: &[&str] = &["weight", "alwaysApply"];

    fn rule<'a>(
        self,
        fields: Fields<'a>,
        path: &[Step],
        context: &mut Context<'a>,
    ) -> Result<'a, (Option<Rule>, Self)> {
        let weight = fields.read("weight", Node::count)?.unwrap_or(self.weight);
        let always_apply = fields.read("alwaysApply", Node::flag)?.unwrap_or(self.always_apply);
        let Some(rate_limit) = fields.get("rateLimit") else {
            return Ok((None, Self { weight, always_apply }));
        };
        let rule = limit::read(Fields::strict(rate_limit, &[limit::FIELDS])?, context)?;
        Ok((Some(Rule { steps: path.into(), weight, always_apply, ..rule }), self))
    }
}

fn sets<'a>(items: &'a [Node], context: &mut Context<'a>) -> Result<'a, Sets> {
    let mut sets = Sets::default();
    for item in items {
        let fields = Fields::strict(item, &[SET_FIELDS])?;
        let mut steps = Vec::new();
        for simple in fields.list("simpleDescriptors")? {
            steps.push(descriptors::step(Fields::strict(simple, &[STEP_FIELDS])?, context)?);
        }
        // Sorted, so that reordering them keeps the rule's counters.
        steps.sort_by_cached_key(Step::to_string);
        steps.dedup();

        let rule = Rule {
            kind: RuleKind::Set,
            steps: steps.into(),
            always_apply: fields.flag("alwaysApply")?,
            shadow: fields.flag("shadowMode")?,
            origin: context.origin(item),
            ..limit::read(Fields::strict(fields.require("rateLimit")?, &[limit::FIELDS])?, context)?
        };
        if let Some(twin) = sets.twin(&rule) {
            let rule = quoted(&rule.to_string());
            return Err(item.problem(format!(
                "duplicate set rule {rule}: {} has the same entries and period",
                twin.origin
            )));
        }
        sets.push(Arc::new(rule));
    }
    Ok(sets)
}
