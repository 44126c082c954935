//! Reads a tree of descriptors. Each format says what one descriptor means; the walk is the same.

use std::sync::Arc;

use super::fields::Fields;
use super::problem::{Context, Result, quoted};
use super::{node, slips, step};
use crate::policy::{Node, Pattern, Resource, Rule, Secrets, Step, Tree, ValueTest};

/// Keeps the time to load many wildcards linear.
const MAX_COMPARED: usize = 100;

pub const TREE_FIELDS: &[&str] = &["rateLimit", "limits", "descriptors", "shadowMode"];

/// One format's reading of a descriptor. A value of the type is what a parent hands its children.
pub trait Dialect: Copy {
    /// Its fields beyond [`step::FIELDS`] and [`TREE_FIELDS`].
    const FIELDS: &[&str];

    fn step<'a>(self, fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Step> {
        step::read(fields, |_, _| false, context)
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
        if matches!(item.value, node::Value::TooDeep) {
            context.warn(item.problem(too_deep(path)));
            continue;
        }
        let fields = Fields::strict(item, &[step::FIELDS, TREE_FIELDS, D::FIELDS])?;
        let mut step = inherited.step(fields, context)?;
        // Siblings mostly have one key, and one copy of it stays in the cache.
        if let Some(previous) = siblings.nodes().last().filter(|node| node.step.key == step.key) {
            step.key = previous.step.key.clone();
        }
        if let Some(twin) = siblings.twin(&step) {
            let advice = match &step.test {
                ValueTest::Ranges { .. } => "; a range may be in only one of them",
                _ if twin.rule.is_some() => {
                    "; for several limits on one descriptor, list them under `limits`"
                }
                _ => "",
            };
            let step = quoted(&step.to_string());
            return Err(item.problem(format!(
                "duplicate descriptor {step}, first given at {}{advice}",
                twin.origin
            )));
        }

        if let Some(earlier) = hider(&siblings, &step) {
            context.warn(item.problem(format!(
                "it never applies, since the wildcard at {} comes first and matches all that it does",
                earlier.origin
            )));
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
        siblings.push(Arc::new(Node { step, rule, children, origin }));
    }
    Ok(siblings)
}

/// Names the rule by its first keys, which in Envoy Gateway are its route and its number there.
fn too_deep(path: &[Step]) -> String {
    let secrets = Secrets::default();
    let keys: Vec<String> =
        path.iter().take(3).map(|step| secrets.key(&step.key).to_string()).collect();
    format!(
        "the rule `{} > …` is left out and not enforced, since its descriptors are nested more than {} deep",
        keys.join(" > "),
        path.len()
    )
}

/// A wildcard that matches another's text, `*` and all, matches every value of the other's too.
fn hider<'t>(siblings: &'t Tree, step: &Step) -> Option<&'t Arc<Node>> {
    fn glob(step: &Step) -> Option<&Pattern> {
        let ValueTest::Pattern { pattern, .. } = &step.test else { return None };
        pattern.is_glob().then_some(pattern)
    }
    let text = glob(step)?.source().as_bytes();
    let mut earlier = siblings.patterns(&step.key).iter().take(MAX_COMPARED);
    earlier.find(|node| glob(&node.step).is_some_and(|glob| glob.matches(text)))
}

/// `place` is where the format has its rules, and `root` the whole document.
pub fn check_not_empty<'a>(
    resource: Resource,
    (root, place): (&'a node::Node, &str),
    node: &'a node::Node,
    context: &mut Context<'a>,
) -> Result<'a, Resource> {
    if resource.rules().next().is_none() {
        slips::misplaced(root, place)?;
        // Actions may be for another document's rules, and the linter says if they reach none.
        if resource.actions.is_empty() {
            context.warn(node.problem("there are no rules, so nothing is limited"));
        }
    }
    Ok(resource)
}
