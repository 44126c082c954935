//! Slips that would drop a document's limits at the next reload, with only a warning to show for it.

use super::fields::spells;
use super::node::{Node, Value};
use super::problem::{Result, closest, quoted};

const RULE_LISTS: [&str; 2] = ["descriptors", "setDescriptors"];

/// Refuses a field that is nearly the name of a list of rules.
pub fn misspelt(node: &Node) -> Result<'_, ()> {
    for (key, value) in
        node.fields().filter(|(key, _)| !RULE_LISTS.iter().any(|name| spells(key, name)))
    {
        if let Some(meant) = closest(key, RULE_LISTS) {
            return Err(
                value.problem(format!("unknown field {}; did you mean `{meant}`?", quoted(key)))
            );
        }
    }
    Ok(())
}

/// For a document that has no rules where they belong: refuses it if it has some elsewhere.
pub fn misplaced<'a>(root: &'a Node, place: &str) -> Result<'a, ()> {
    match lost_rules(root) {
        Some(list) => {
            Err(list.problem(format!("these look like rules, which belong under {place}")))
        }
        None => Ok(()),
    }
}

fn lost_rules(node: &Node) -> Option<&Node> {
    match &node.value {
        Value::List(items) if items.iter().any(|item| item.any_field(&is_limit)) => Some(node),
        _ => node
            .fields()
            .filter(|(key, _)| *key != "metadata")
            .find_map(|(_, child)| lost_rules(child)),
    }
}

pub fn is_limit(key: &str, _: &Node) -> bool {
    spells(key, "requestsPerUnit") || key == "unlimited"
}

/// Keeps the last of each repeated field, as envoyproxy/ratelimit does. Gives each one's name, the
/// line that was dropped, and the line that won.
pub fn drop_repeats(node: &mut Node, found: &mut Vec<(Box<str>, u32, u32)>) {
    match &mut node.value {
        Value::List(items) => items.iter_mut().for_each(|item| drop_repeats(item, found)),
        Value::Map(fields) => {
            // A mapping of rules has few fields, and looking through those is quicker than hashing.
            let mut place = 0;
            while place < fields.len() && fields.len() <= 64 {
                match fields[place + 1..].iter().find(|(key, _)| *key == fields[place].0) {
                    Some(&(_, Node { line, .. })) => {
                        let (key, dropped) = fields.remove(place);
                        found.push((key, dropped.line, line));
                    }
                    None => place += 1,
                }
            }
            fields.iter_mut().for_each(|(_, child)| drop_repeats(child, found));
        }
        _ => {}
    }
}
