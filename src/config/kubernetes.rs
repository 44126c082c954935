//! Checks how a resource differs once kubectl has applied it and the watcher has read it.

use super::diagnostics::{Message, message, quote};
use super::fields::{MAX_WARNINGS, Problem};
use super::formats::solo::{self, DOMAIN_ANNOTATION};
use super::yaml::{Value, YamlNode};

/// The fields whose text a request must match, in lower case and without `_`.
const MATCHED_FIELDS: &str = "key value valueregex descriptorkey descriptorvalue defaultvalue exact prefix suffix \
                        contains exactmatch prefixmatch suffixmatch containsmatch regexmatch";

/// Returns the reason why a namespace may not use this domain, if there is one. Any name with a dot
/// is the default domain of some resource, whether or not that exists yet.
pub fn domain_ownership_error(namespace: &str, domain: &str) -> Option<Message> {
    let (owner, _) = domain.split_once('.').filter(|(owner, _)| *owner != namespace)?;
    Some(Message::harmless(format!(
        "belongs to the namespace `{owner}`; use a name with no dot, or one that starts with `{namespace}.`"
    )))
}

/// Finds what a cluster would change in a resource, which is from a file with these `lines`.
pub(super) fn changes_once_applied<'a>(root: &'a YamlNode, lines: &[&str]) -> Vec<Problem<'a>> {
    let mut found = Vec::new();
    let namespace = solo::name(root).map_or("default", |(namespace, _)| namespace);
    for (path, effect) in [
        (["metadata", "annotations", DOMAIN_ANNOTATION], "rejects the resource"),
        (["spec", "raw", "domain"], "ignores this"),
    ] {
        let node = path.into_iter().try_fold(root, YamlNode::peek);
        if let Some(node) = node
            && let Ok(domain) = node.text()
            && let Some(cause) = domain_ownership_error(namespace, domain)
        {
            found.push(node.problem(message!("--kubernetes {}, since it {}", effect, cause)));
        }
    }
    visit_matched_fields(root, &mut |node, text| {
        let line = node.line_in(lines);
        let is_unquoted = || {
            let mut after = line.split(':').skip(1).map(str::trim_start);
            after.any(|rest| rest.split([' ', ',', '}']).next() == Some(text))
        };
        if let Some(sent) = as_kubectl_sends(text).filter(|sent| sent != text)
            && (matches!(node.value, Value::Bare(_)) || is_unquoted())
        {
            found.push(node.problem(message!(
                "kubectl turns {} into {}; put it in quotes",
                quote::value(text),
                quote::value(&sent)
            )));
        }
    });
    found.truncate(MAX_WARNINGS);
    found
}

/// Finds the values that kubectl may have changed in a resource from the API, where the text that
/// was typed is lost.
pub(super) fn non_string_values(root: &YamlNode) -> Vec<Problem<'_>> {
    let mut found = Vec::new();
    visit_matched_fields(root, &mut |node, text| {
        if matches!(node.value, Value::Bare(_)) && found.len() < MAX_WARNINGS {
            found.push(node.problem(message!(
                "{} is not a string, so kubectl may have changed it; put it in quotes",
                quote::value_or(text, "the number")
            )));
        }
    });
    found
}

fn visit_matched_fields<'a>(node: &'a YamlNode, visit: &mut impl FnMut(&'a YamlNode, &'a str)) {
    if let Value::List(items) = &node.value {
        for item in items {
            visit_matched_fields(item, visit);
        }
    }
    for (name, child) in node.fields().filter(|(name, _)| *name != "status") {
        let name = name.replace('_', "").to_ascii_lowercase();
        match child.text() {
            Ok(text) if MATCHED_FIELDS.split_whitespace().any(|field| field == name) => {
                visit(child, text)
            }
            Ok(_) => {}
            Err(_) => visit_matched_fields(child, visit),
        }
    }
}

/// Returns what an unquoted scalar becomes under YAML 1.1, unless it stays text.
fn as_kubectl_sends(text: &str) -> Option<String> {
    let is_one_of = |words: &str| words.split(' ').any(|word| word == text);
    if is_one_of("y Y yes Yes YES on On ON true True TRUE") {
        return Some("true".into());
    }
    if is_one_of("n N no No NO off Off OFF false False FALSE") {
        return Some("false".into());
    }
    let plain = text.replace('_', "");
    let digits = plain.strip_prefix(['+', '-']).unwrap_or(&plain);
    if text.starts_with('_') || !digits.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return None;
    }
    let lower = digits.to_ascii_lowercase();
    let whole = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)]
        .into_iter()
        .filter_map(|(prefix, radix)| Some((lower.strip_prefix(prefix)?, radix)))
        .filter(|(rest, _)| !rest.starts_with('+'))
        .find_map(|(rest, radix)| u64::from_str_radix(rest, radix).ok());
    let number = match whole {
        Some(whole) => whole.to_string(),
        None => digits.parse::<f64>().ok().filter(|real| real.is_finite())?.to_string(),
    };
    Some(if plain.starts_with('-') && number != "0" { format!("-{number}") } else { number })
}
