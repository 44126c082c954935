//! A rule's `domain`, `key1` and `key2`, and its path in StatsD, as envoyproxy/ratelimit writes them.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::policy::{Entry, Match, Rule, RuleKind, SafeText, Secrets};

/// The bound on a domain, key or value from the config. Envoy Gateway's route names hold a namespace
/// of up to 63 characters, a name of up to 253 and a host of up to 253.
const MAX_NAME_BYTES: usize = 1024;
/// The bound on a value from a request, which an end user chooses.
const MAX_VALUE_BYTES: usize = 256;
/// With this bound, a StatsD line fits in the 8 KiB that receivers read of a datagram.
const MAX_PATH_BYTES: usize = 6144;

/// For each step, the request's entry if the rule asks to show it.
pub fn shown_entries<'a>(found: &Match<'a>) -> impl Iterator<Item = Option<&'a Entry>> {
    found
        .rule
        .bind(found.target.entries)
        .map(|(step, entry)| (step.value_in_metrics && !step.is_shared()).then_some(entry))
}

/// The domain, and then a name for each step. The first `with_values` may hold the request's value.
pub fn levels(found: &Match<'_>, with_values: usize, secrets: &Secrets) -> Vec<String> {
    let mut levels = vec![name(found.domain())];
    match found.rule.kind {
        RuleKind::Quota => levels.push(level("tier", found.rule.name.as_deref().map(name))),
        RuleKind::CallerLimit => levels.push(name("_override")),
        RuleKind::Tree | RuleKind::Set => {
            let steps = secrets.hide_steps(&found.rule.steps).zip(shown_entries(found));
            for (index, (step, entry)) in steps.enumerate() {
                let value = match entry {
                    Some(entry) if index < with_values && step.test.exact().is_none() => {
                        let (_, value) = secrets.hide_entry(entry, found.target.entries);
                        Some(SafeText::distinct(value, MAX_VALUE_BYTES))
                    }
                    _ => step.test.text().map(name),
                };
                levels.push(level(&step.key, value));
            }
        }
    }
    levels.iter().map(|level| sanitize(level)).collect()
}

fn name(text: &str) -> SafeText {
    SafeText::distinct(text, MAX_NAME_BYTES)
}

/// Gives `key_value`, or the key alone if there is no value.
fn level(key: &str, value: Option<SafeText>) -> SafeText {
    SafeText::join([name(key)].into_iter().chain(value.filter(|value| !value.is_empty())), "_")
}

pub fn labels(levels: &[String], rule: &Rule) -> [String; 4] {
    let level = |index: usize| levels.get(index).cloned().unwrap_or_default();
    [level(0), level(1), level(2), which_limit(rule).unwrap_or_default()]
}

pub fn path(levels: &[String], rule: &Rule) -> String {
    let whole = levels.iter().cloned().chain(which_limit(rule)).collect::<Vec<_>>().join(".");
    SafeText::distinct(whole, MAX_PATH_BYTES).to_string()
}

fn which_limit(rule: &Rule) -> Option<String> {
    Some(sanitize(&name(rule.label.as_deref()?)))
}

/// envoyproxy/ratelimit's labels pass through StatsD, which changes these characters.
pub fn sanitize(label: &str) -> String {
    static IPV4: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"[0-9]{1,3}(\.[0-9]{1,3}){3}").ok());
    let label = label.replace([':', '|'], "_");
    let Some(ipv4) = &*IPV4 else { return label };
    ipv4.replace_all(&label, |address: &Captures<'_>| address[0].replace('.', "_")).into()
}
