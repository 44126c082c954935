//! Solo's formats: `RateLimitConfig`, `RateLimitServerConfig` and Gloo's `Settings`.

use std::sync::Arc;

use super::descriptors::{self, Dialect};
use super::fields::Fields;
use super::node::Node;
use super::problem::{Context, Result, closest, quoted};
use super::{actions, limit, slips, step};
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
const RAW_FIELDS: &[&str] = &["descriptors", "setDescriptors", "rateLimits", "domain"];
const SET_FIELDS: &[&str] =
    &["simpleDescriptors", "rateLimit", "limits", "alwaysApply", "shadowMode"];

pub fn is_meant_for_weir(annotation: &str) -> bool {
    annotation.starts_with("weir") || closest(annotation, [DOMAIN_ANNOTATION]).is_some()
}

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
        if name != DOMAIN_ANNOTATION && is_meant_for_weir(name) {
            context.warn(
                node.problem(format!("unknown annotation; did you mean `{DOMAIN_ANNOTATION}`?")),
            );
        }
    }
    let domain = match annotations.filter(|fields| fields.node.peek(DOMAIN_ANNOTATION).is_some()) {
        Some(annotations) => Some(annotations.require_text(DOMAIN_ANNOTATION)?),
        None => None,
    };

    slips::misspelt(top.require("spec")?)?;
    let spec = Fields::lenient(top.require("spec")?, &[&["raw", "destinationServers"]], context)?;
    let rules = rules(spec.require("raw")?, (root, "`spec.raw`"), context)?;
    Ok(Resource { domain: domain.unwrap_or(name).into(), scoped: domain.is_none(), ..rules })
}

const SECTIONS: [&str; 3] = ["ratelimit", "rateLimit", "rate_limit"];

/// Whether a `Settings`, which holds much else that is not ours to check, has or means to have rules.
pub fn has_settings(root: &Node) -> bool {
    let mut fields = root.peek("spec").into_iter().flat_map(Node::fields);
    fields.any(|(key, _)| closest(key, SECTIONS).is_some()) || slips::misplaced(root, "").is_err()
}

pub fn settings<'a>(root: &'a Node, context: &mut Context<'a>) -> Result<'a, Resource> {
    let (spec, place) = (root.peek("spec").unwrap_or(root), "`spec.ratelimit`");
    let Some(section) = SECTIONS.into_iter().find_map(|name| spec.peek(name)) else {
        slips::misplaced(root, place)?;
        return Err(spec.problem(format!("{place} is misspelt")));
    };
    Ok(Resource { domain: "custom".into(), ..rules(section, (root, place), context)? })
}

fn rules<'a>(
    raw: &'a Node,
    whole: (&'a Node, &str),
    context: &mut Context<'a>,
) -> Result<'a, Resource> {
    slips::misspelt(raw)?;
    let fields = Fields::lenient(raw, &[RAW_FIELDS], context)?;
    let resource = Resource {
        tree: descriptors::tree(
            fields.list("descriptors")?,
            Priority::default(),
            &mut Vec::new(),
            context,
        )?,
        second_domain: fields.text("domain")?.map(Into::into),
        sets: sets(fields.list("setDescriptors")?, context)?,
        actions: actions::read(fields.list("rateLimits")?, context),
        ..Resource::default()
    };
    descriptors::check_not_empty(resource, whole, raw, context)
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
        let base = Rule { steps: path.into(), weight, always_apply, ..Rule::default() };
        let rule = limit::rules(fields, &base, &[], context)?;
        let handed_down = if rule.is_some() { self } else { Self { weight, always_apply } };
        Ok((rule, handed_down))
    }
}

fn sets<'a>(items: &'a [Node], context: &mut Context<'a>) -> Result<'a, Sets> {
    let mut sets = Sets::default();
    for item in items {
        let fields = Fields::strict(item, &[SET_FIELDS])?;
        let mut steps = Vec::new();
        for simple in fields.list("simpleDescriptors")? {
            steps.push(step::read(
                Fields::strict(simple, &[step::FIELDS])?,
                |_, _| false,
                context,
            )?);
        }
        // Sorted, so that reordering them keeps the rule's counters.
        steps.sort_by_cached_key(Step::to_string);
        steps.dedup();

        let always_apply = fields.flag("alwaysApply")?;
        let base =
            Rule { kind: RuleKind::Set, steps: steps.into(), always_apply, ..Rule::default() };
        let rule = limit::rules(fields, &base, &[], context)?
            .ok_or_else(|| item.problem("`rateLimit` is missing"))?;
        if let Some(twin) = sets.twin(&rule) {
            let rule = quoted(&rule.to_string());
            return Err(item.problem(format!(
                "duplicate set rule {rule}: {} has the same entries and period; to try a second limit beside the first, list both under `limits`",
                twin.origin
            )));
        }
        sets.push(Arc::new(rule));
    }
    Ok(sets)
}
