//! How a resource differs once kubectl has applied it and the watcher has read it.

use super::node::{Node, Value};
use super::problem::{MAX_WARNINGS, Problem, quoted};
use super::solo::{self, DOMAIN_ANNOTATION};

/// The fields whose text a request must match, in lower case and without `_`.
const COMPARED: &str = "key value valueregex descriptorkey descriptorvalue defaultvalue exact prefix suffix \
                        contains exactmatch prefixmatch suffixmatch containsmatch regexmatch";

/// Why a namespace may not use this domain. Any name with a dot is the default domain of some
/// resource, whether or not that exists yet.
pub fn trespass(namespace: &str, domain: &str) -> Option<String> {
    let (owner, _) = domain.split_once('.').filter(|(owner, _)| *owner != namespace)?;
    Some(format!(
        "belongs to the namespace `{owner}`; use a name with no dot, or one that starts with `{namespace}.`"
    ))
}

/// For a resource in a file with these `lines`: what would change in a cluster.
pub(super) fn surprises<'a>(root: &'a Node, lines: &[&str]) -> Vec<Problem<'a>> {
    let mut found = Vec::new();
    let namespace = solo::name(root).map_or("default", |(namespace, _)| namespace);
    for (path, effect) in [
        (["metadata", "annotations", DOMAIN_ANNOTATION], "rejects the resource"),
        (["spec", "raw", "domain"], "ignores this"),
    ] {
        let node = path.into_iter().try_fold(root, Node::peek);
        found.extend(node.and_then(|node| {
            let cause = trespass(namespace, node.text().ok()?)?;
            Some(node.problem(format!("--kubernetes {effect}, since it {cause}")))
        }));
    }
    each_compared(root, &mut |node, text| {
        let line = lines.get((node.line as usize).wrapping_sub(1)).unwrap_or(&"");
        let is_unquoted = || {
            let mut after = line.split(':').skip(1).map(str::trim_start);
            after.any(|rest| rest.split([' ', ',', '}']).next() == Some(text))
        };
        if let Some(sent) = as_kubectl_sends(text).filter(|sent| sent != text)
            && (matches!(node.value, Value::Bare(_)) || is_unquoted())
        {
            let (text, sent) = (quoted(text), quoted(&sent));
            found.push(node.problem(format!("kubectl turns {text} into {sent}; put it in quotes")));
        }
    });
    found.truncate(MAX_WARNINGS);
    found
}

/// For a resource from the API, where what was typed is lost.
pub(super) fn values_that_are_no_strings(root: &Node) -> Vec<Problem<'_>> {
    let mut found = Vec::new();
    each_compared(root, &mut |node, text| {
        if matches!(node.value, Value::Bare(_)) && found.len() < MAX_WARNINGS {
            found.push(node.problem(format!(
                "{} is not a string, so kubectl may have changed it; put it in quotes",
                quoted(text)
            )));
        }
    });
    found
}

fn each_compared<'a>(node: &'a Node, visit: &mut impl FnMut(&'a Node, &'a str)) {
    if let Value::List(items) = &node.value {
        items.iter().for_each(|item| each_compared(item, visit));
    }
    for (name, child) in node.fields().filter(|(name, _)| *name != "status") {
        let name = name.replace('_', "").to_ascii_lowercase();
        match child.text() {
            Ok(text) if COMPARED.split_whitespace().any(|own| own == name) => visit(child, text),
            Ok(_) => {}
            Err(_) => each_compared(child, visit),
        }
    }
}

/// What an unquoted scalar becomes under YAML 1.1, unless it stays text.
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
