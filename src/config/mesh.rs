//! Gloo Mesh's `RateLimitClientConfig` and `RateLimitPolicy`: actions, and which rules they are for.

use super::fields::Fields;
use super::node::Node;
use super::problem::{Context, Result};
use super::{actions, solo};
use crate::policy::{ActionList, Resource, Tie};

pub const CLIENT_CONFIG: &str = "RateLimitClientConfig";
pub const POLICY: &str = "RateLimitPolicy";

pub fn client_config<'a>(root: &'a Node, context: &mut Context<'a>) -> Result<'a, Resource> {
    let actions = lists(spec(root)?.require("raw")?, context)?;
    Ok(Resource { actions, tie: Tie::Loose, ..Resource::default() })
}

pub fn policy<'a>(root: &'a Node, context: &mut Context<'a>) -> Result<'a, Resource> {
    let known =
        ["ratelimitServerConfig", "ratelimitClientConfig", "raw", "serverSettings", "phase"];
    let config = Fields::lenient(spec(root)?.require("config")?, &[&known], context)?;
    let own_namespace = solo::name(root).map_or("default", |(namespace, _)| namespace);
    let reference = |node| {
        let fields = Fields::new(node, &[&["name", "namespace"]])?;
        Ok(format!(
            "{}.{}",
            fields.text("namespace")?.unwrap_or(own_namespace),
            fields.require_text("name")?
        ))
    };
    let tie = Tie::Joins {
        rules: config.read("ratelimitServerConfig", reference)?,
        actions: config.read("ratelimitClientConfig", reference)?,
    };
    let actions = config.read("raw", |raw| lists(raw, context))?.unwrap_or_default();
    Ok(Resource { actions, tie, ..Resource::default() })
}

fn spec(root: &Node) -> Result<'_, Fields<'_>> {
    let top = Fields::new(root, &[&["metadata", "spec"]])?;
    Fields::new(top.require("metadata")?, &[])?.require_text("name")?;
    Fields::new(top.require("spec")?, &[])
}

fn lists<'a>(raw: &'a Node, context: &mut Context<'a>) -> Result<'a, Vec<ActionList>> {
    let items = Fields::lenient(raw, &[&["rateLimits"]], context)?.list("rateLimits")?;
    Ok(actions::read(items, context))
}
