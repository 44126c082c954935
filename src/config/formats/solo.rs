//! Reads Solo's formats: `RateLimitConfig`, `RateLimitServerConfig` and Gloo's `Settings`.

use std::sync::Arc;

use crate::config::diagnostics::{closest, message, quote};
use crate::config::fields::{Context, Fields, Result};
use crate::config::rules::descriptors::{self, Dialect};
use crate::config::rules::{actions, limit, step, typos};
use crate::config::yaml::YamlNode;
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

/// Whether an annotation's name is Weir's, or looks like a typo for it.
pub fn is_meant_for_weir(annotation: &str) -> bool {
    annotation.starts_with("weir") || closest(annotation, [DOMAIN_ANNOTATION]).is_some()
}

/// Returns the namespace and name, if the document has a name.
pub fn name(root: &YamlNode) -> Option<(&str, &str)> {
    let metadata = root.peek("metadata")?;
    Some((metadata.peek_text("namespace").unwrap_or("default"), metadata.peek_text("name")?))
}

pub fn rate_limit_config<'a>(
    root: &'a YamlNode,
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
                node.problem(message!("unknown annotation; did you mean `{}`?", DOMAIN_ANNOTATION)),
            );
        }
    }
    let domain = match annotations.filter(|fields| fields.node.peek(DOMAIN_ANNOTATION).is_some()) {
        Some(annotations) => Some(annotations.require_text(DOMAIN_ANNOTATION)?),
        None => None,
    };

    typos::refuse_misspelt_list(top.require("spec")?)?;
    let spec = Fields::lenient(top.require("spec")?, &[&["raw", "destinationServers"]], context)?;
    let rules = rules(spec.require("raw")?, root, "`spec.raw`", context)?;
    Ok(Resource { domain: domain.unwrap_or(name).into(), scoped: domain.is_none(), ..rules })
}

const SECTIONS: [&str; 3] = ["ratelimit", "rateLimit", "rate_limit"];

/// Whether a `Settings` has rules, or is meant to. Weir does not check the rest of it.
pub fn has_settings(root: &YamlNode) -> bool {
    let mut fields = root.peek("spec").into_iter().flat_map(YamlNode::fields);
    fields.any(|(key, _)| closest(key, SECTIONS).is_some())
        || typos::refuse_misplaced_rules(root, "").is_err()
}

pub fn settings<'a>(root: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, Resource> {
    let rules_path = "`spec.ratelimit`";
    let spec = root.peek("spec").unwrap_or(root);
    let Some(section) = SECTIONS.into_iter().find_map(|name| spec.peek(name)) else {
        typos::refuse_misplaced_rules(root, rules_path)?;
        return Err(spec.problem(message!("{} is misspelt", rules_path)));
    };
    Ok(Resource { domain: "custom".into(), ..rules(section, root, rules_path, context)? })
}

fn rules<'a>(
    raw: &'a YamlNode,
    root: &'a YamlNode,
    rules_path: &'static str,
    context: &mut Context<'a>,
) -> Result<'a, Resource> {
    typos::refuse_misspelt_list(raw)?;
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
    descriptors::check_not_empty(resource, root, rules_path, raw, context)
}

/// The fields that children inherit from a descriptor with no limit of its own.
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
        let weight = fields.read("weight", YamlNode::count)?.unwrap_or(self.weight);
        let always_apply = fields.read("alwaysApply", YamlNode::flag)?.unwrap_or(self.always_apply);
        let base = Rule { steps: path.into(), weight, always_apply, ..Rule::default() };
        let rule = limit::read(fields, &base, &[], context)?;
        let for_children = if rule.is_some() { self } else { Self { weight, always_apply } };
        Ok((rule, for_children))
    }
}

fn sets<'a>(items: &'a [YamlNode], context: &mut Context<'a>) -> Result<'a, Sets> {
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
        // The steps are sorted, so that reordering them keeps the rule's counters.
        steps.sort_by_cached_key(Step::to_string);
        steps.dedup();

        let always_apply = fields.flag("alwaysApply")?;
        let base =
            Rule { kind: RuleKind::Set, steps: steps.into(), always_apply, ..Rule::default() };
        let rule = limit::read(fields, &base, &[], context)?
            .ok_or_else(|| item.problem("`rateLimit` is missing"))?;
        if let Some(duplicate) = sets.find_duplicate(&rule) {
            return Err(item.problem(message!(
                "duplicate set rule{}: {} has the same entries and period; to try a second limit beside the first, list both under `limits`",
                quote::descriptors(&rule.to_string(), &rule.steps),
                &duplicate.origin
            )));
        }
        sets.push(Arc::new(rule));
    }
    Ok(sets)
}
