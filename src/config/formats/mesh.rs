//! Reads Gloo Mesh's `RateLimitClientConfig`, which holds actions, and its `RateLimitPolicy`, which
//! says which rules they are for.

use super::solo;
use crate::config::fields::{Context, Fields, Result};
use crate::config::rules::actions;
use crate::config::yaml::YamlNode;
use crate::policy::{ActionList, DocumentReferences, Resource};

pub const CLIENT_CONFIG: &str = "RateLimitClientConfig";
pub const POLICY: &str = "RateLimitPolicy";

pub fn client_config<'a>(root: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, Resource> {
    let actions = rate_limits(spec(root)?.require("raw")?, context)?;
    Ok(Resource { actions, references: DocumentReferences::ActionsOnly, ..Resource::default() })
}

pub fn policy<'a>(root: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, Resource> {
    let known =
        ["ratelimitServerConfig", "ratelimitClientConfig", "raw", "serverSettings", "phase"];
    let config = Fields::lenient(spec(root)?.require("config")?, &[&known], context)?;
    let policy_namespace = solo::name(root).map_or("default", |(namespace, _)| namespace);
    let reference = |node| {
        let fields = Fields::new(node, &[&["name", "namespace"]])?;
        Ok(format!(
            "{}.{}",
            fields.text("namespace")?.unwrap_or(policy_namespace),
            fields.require_text("name")?
        ))
    };
    let references = DocumentReferences::Joins {
        rules: config.read("ratelimitServerConfig", reference)?,
        actions: config.read("ratelimitClientConfig", reference)?,
    };
    let actions = config.read("raw", |raw| rate_limits(raw, context))?.unwrap_or_default();
    Ok(Resource { actions, references, ..Resource::default() })
}

fn spec(root: &YamlNode) -> Result<'_, Fields<'_>> {
    let top = Fields::new(root, &[&["metadata", "spec"]])?;
    Fields::new(top.require("metadata")?, &[])?.require_text("name")?;
    Fields::new(top.require("spec")?, &[])
}

fn rate_limits<'a>(raw: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, Vec<ActionList>> {
    let items = Fields::lenient(raw, &[&["rateLimits"]], context)?.list("rateLimits")?;
    Ok(actions::read(items, context))
}
