//! Reads a tree of descriptors. Each format says what one descriptor means; the walk is the same.

use std::sync::Arc;

use super::fields::Fields;
use super::node;
use super::problem::{Context, Result, quoted};
use crate::policy::{Node, Resource, Rule, Step, Tree, ValueTest};

const MAX_DEPTH: usize = 32;

/// The fields that say which entries a descriptor is for.
pub const STEP_FIELDS: &[&str] = &["key", "value", "valueRegex"];
pub const TREE_FIELDS: &[&str] = &["rateLimit", "descriptors", "shadowMode"];

/// One format's reading of a descriptor. A value of the type is what a parent hands its children.
pub trait Dialect: Copy {
    /// Its fields beyond [`STEP_FIELDS`] and [`TREE_FIELDS`].
    const FIELDS: &[&str];

    fn step<'a>(self, fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Step> {
        step(fields, context)
    }

    /// The descriptor's rule, if it has a limit, and what its children inherit.
    fn rule<'a>(
        self,
        fields: Fields<'a>,
        path: &[Step],
        context: &mut Context<'a>,
    ) -> Result<'a, (Option<Rule>, Self)>;
}

pub fn tree<'a, D: Dialect>(
    items: &'a [node::Node],
    inherited: D,
    path: &mut Vec<Step>,
    context: &mut Context<'a>,
) -> Result<'a, Tree> {
    let mut siblings = Tree::default();
    for item in items {
        if path.len() == MAX_DEPTH {
            return Err(item.problem(format!("descriptors are nested more than {MAX_DEPTH} deep")));
        }
        let fields = Fields::strict(item, &[STEP_FIELDS, TREE_FIELDS, D::FIELDS])?;
        let mut step = inherited.step(fields, context)?;
        // Siblings mostly have one key, and one copy of it stays in the cache.
        if let Some(previous) = siblings.nodes().last().filter(|node| node.step.key == step.key) {
            step.key = previous.step.key.clone();
        }
        if let Some(twin) = siblings.twin(&step) {
            let step = quoted(&step.to_string());
            return Err(item
                .problem(format!("duplicate descriptor {step}, first given at {}", twin.origin)));
        }

        path.push(step.clone());
        let (rule, handed_down) = inherited.rule(fields, path, context)?;
        let children = tree(fields.list("descriptors")?, handed_down, path, context)?;
        path.pop();

        let (origin, shadow) = (context.origin(item), fields.flag("shadowMode")?);
        // Envoy Gateway marks each link of the chain that leads to a shadow rule.
        if shadow && rule.is_none() && !children.rules().any(|rule| rule.shadow) {
            context.warn(
                item.problem("shadow mode has no effect on a descriptor with no limit of its own"),
            );
        }
        let rule = rule.map(|rule| Rule { shadow, origin: origin.clone(), ..rule });
        siblings.push(Arc::new(Node { step, rule, children, origin }));
    }
    Ok(siblings)
}

pub fn step<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Step> {
    let key = fields.require_text("key")?;
    let value = fields.text("value")?;
    let test = match (value, fields.text("valueRegex")?) {
        (None, None) => ValueTest::Any,
        (Some(value), None) => ValueTest::Exact(value.into()),
        (None, Some(_)) => ValueTest::pattern(context.regex(fields.require("valueRegex")?)?),
        (Some(_), Some(_)) => {
            return Err(fields.node.problem("give `value` or `valueRegex`, not both"));
        }
    };
    for text in [Some(key), value].into_iter().flatten() {
        if let Some(stray) = text.chars().find(|c| "“”‘\u{200b}\u{2060}\u{feff}".contains(*c))
        {
            let (text, code) = (quoted(text), stray as u32);
            let cause = format!(
                "{text} holds U+{code:04X}, a curly quote or invisible character that a request must have too"
            );
            context.warn(fields.node.problem(cause));
        }
    }
    Ok(Step::new(key, test))
}

pub fn warn_if_empty<'a>(
    resource: Resource,
    node: &'a node::Node,
    context: &mut Context<'a>,
) -> Resource {
    if resource.rules().next().is_none() {
        context.warn(node.problem("there are no rules, so nothing is limited"));
    }
    resource
}
