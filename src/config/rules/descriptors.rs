//! Reads a tree of descriptors. Each format says what one descriptor means; the walk is the same.

use std::sync::Arc;

use super::{step, typos};
use crate::config::diagnostics::{Message, message, quote};
use crate::config::fields::{Context, Fields, Result};
use crate::config::yaml::{Value, YamlNode};
use crate::policy::{Pattern, Resource, Rule, Secrets, Step, Tree, TreeNode, ValueTest};

/// A wildcard is compared with at most this many earlier ones, so that load time stays linear.
const MAX_COMPARED: usize = 100;

pub const TREE_FIELDS: &[&str] = &["rateLimit", "limits", "descriptors", "shadowMode"];

/// Says how one format reads a descriptor. A value of the type is what children inherit.
pub trait Dialect: Copy {
    /// The format's fields of a descriptor, beyond [`step::FIELDS`] and [`TREE_FIELDS`].
    const FIELDS: &[&str];

    fn step<'a>(self, fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Step> {
        step::read(fields, |_, _| false, context)
    }

    /// Returns the descriptor's rule, if it has a limit, and what its children inherit.
    fn rule<'a>(
        self,
        fields: Fields<'a>,
        path: &[Step],
        context: &mut Context<'a>,
    ) -> Result<'a, (Option<Rule>, Self)>;
}

pub fn tree<'a, D: Dialect>(
    items: &'a [YamlNode],
    inherited: D,
    path: &mut Vec<Step>,
    context: &mut Context<'a>,
) -> Result<'a, Tree> {
    let mut siblings = Tree::default();
    for item in items {
        if matches!(item.value, Value::TooDeep) {
            context.warn(item.problem(too_deep(path)));
            continue;
        }
        let fields = Fields::strict(item, &[step::FIELDS, TREE_FIELDS, D::FIELDS])?;
        let mut step = inherited.step(fields, context)?;
        // Siblings mostly have one key, and one copy of it stays in the cache.
        if let Some(previous) = siblings.nodes().last().filter(|node| node.step.key == step.key) {
            step.key = previous.step.key.clone();
        }
        path.push(step.clone());
        if let Some(duplicate) = siblings.find_duplicate(&step) {
            let advice = match &step.test {
                ValueTest::Ranges { .. } => "; a range may be in only one of them",
                _ if duplicate.rule.is_some() => {
                    "; for several limits on one descriptor, list them under `limits`"
                }
                _ => "",
            };
            return Err(item.problem(message!(
                "duplicate descriptor{}, first given at {}{}",
                quote::descriptors(&step.to_string(), path),
                &duplicate.origin,
                advice
            )));
        }

        if let Some(earlier) = covering_wildcard(&siblings, &step) {
            context.warn(item.problem(message!(
                "it never applies, since the wildcard at {} comes first and matches all that it does",
                &earlier.origin
)));
        }

        let (rule, for_children) = inherited.rule(fields, path, context)?;
        let children = tree(fields.list("descriptors")?, for_children, path, context)?;
        path.pop();

        let shadow = fields.flag("shadowMode")?;
        // Envoy Gateway marks each link of the chain that leads to a shadow rule.
        if shadow && rule.is_none() && !children.rules().any(|rule| rule.shadow) {
            context.warn(
                item.problem("shadow mode has no effect on a descriptor with no limit of its own"),
            );
        }
        siblings.push(Arc::new(TreeNode { step, rule, children, origin: context.origin(item) }));
    }
    Ok(siblings)
}

/// Names the rule by its first keys, which in Envoy Gateway are its route and its number there.
fn too_deep(path: &[Step]) -> Message {
    let secrets = Secrets::default();
    let keys: Vec<String> =
        path.iter().take(3).map(|step| secrets.key(&step.key).to_string()).collect();
    message!(
        "the rule `{} > …` is left out and not enforced, since its descriptors are nested more than {} deep",
        Message::harmless(keys.join(" > ")),
        path.len()
    )
}

/// Finds an earlier wildcard that matches all that this step's does. A wildcard that matches
/// another's text, `*` and all, matches every value of the other's too.
fn covering_wildcard<'t>(siblings: &'t Tree, step: &Step) -> Option<&'t Arc<TreeNode>> {
    fn glob(step: &Step) -> Option<&Pattern> {
        let ValueTest::Pattern { pattern, .. } = &step.test else { return None };
        pattern.is_glob().then_some(pattern)
    }
    let text = glob(step)?.source().as_bytes();
    let mut earlier = siblings.patterns(&step.key).iter().take(MAX_COMPARED);
    earlier.find(|node| glob(&node.step).is_some_and(|glob| glob.matches(text)))
}

/// Warns at `node` if there are no rules, and refuses the document `root` if it has them
/// elsewhere than under `rules_path`.
pub fn check_not_empty<'a>(
    resource: Resource,
    root: &'a YamlNode,
    rules_path: &'static str,
    node: &'a YamlNode,
    context: &mut Context<'a>,
) -> Result<'a, Resource> {
    if resource.rules().next().is_none() {
        typos::refuse_misplaced_rules(root, rules_path)?;
        // Actions may be for another document's rules, and the linter says if they reach none.
        if resource.actions.is_empty() {
            context.warn(node.problem("there are no rules, so nothing is limited"));
        }
    }
    Ok(resource)
}
