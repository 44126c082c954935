//! Refuses typos that would otherwise drop a document's limits with only a warning.

use crate::config::diagnostics::{closest, message, quote};
use crate::config::fields::{Result, spells};
use crate::config::yaml::{Value, YamlNode};

const RULE_LISTS: [&str; 2] = ["descriptors", "setDescriptors"];

/// Refuses a field that is nearly the name of a list of rules.
pub fn refuse_misspelt_list(node: &YamlNode) -> Result<'_, ()> {
    for (key, value) in node.fields() {
        if RULE_LISTS.iter().any(|name| spells(key, name)) {
            continue;
        }
        if let Some(meant) = closest(key, RULE_LISTS) {
            let cause =
                message!("unknown field {}; did you mean `{}`?", quote::harmless(key), meant);
            return Err(value.problem(cause));
        }
    }
    Ok(())
}

/// Refuses a document that has no rules under `rules_path`, if it has some elsewhere.
pub fn refuse_misplaced_rules<'a>(root: &'a YamlNode, rules_path: &'static str) -> Result<'a, ()> {
    match find_rules(root) {
        Some(list) => {
            Err(list.problem(message!("these look like rules, which belong under {}", rules_path)))
        }
        None => Ok(()),
    }
}

fn find_rules(node: &YamlNode) -> Option<&YamlNode> {
    match &node.value {
        Value::List(items)
            if items.iter().any(|item| item.any_field(&|key, _| is_limit_field(key))) =>
        {
            Some(node)
        }
        _ => node
            .fields()
            // An entry of `rateLimits` may have a limit of its own.
            .filter(|(key, child)| {
                *key != "metadata" && !(spells(key, "rateLimits") && has_actions(child))
            })
            .find_map(|(_, child)| find_rules(child)),
    }
}

fn has_actions(node: &YamlNode) -> bool {
    node.any_field(&|key, _| key == "actions" || spells(key, "setActions"))
}

pub fn is_limit_field(key: &str) -> bool {
    spells(key, "requestsPerUnit") || key == "unlimited"
}
