//! A rule's `domain`, `key1` and `key2`, as envoyproxy/ratelimit writes them.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::policy::{Match, RuleKind};

const MAX_LABEL_CHARS: usize = 128;

/// For each of the first two steps, the request's value if the rule asks to show it.
pub fn shown_values<'a>(found: &Match<'a>) -> impl Iterator<Item = Option<&'a [u8]>> {
    found
        .rule
        .bind(found.target.entries)
        .take(2)
        .map(|(step, entry)| (step.value_in_metrics && !step.is_shared()).then_some(&*entry.value))
}

pub fn labels(found: &Match<'_>, with_values: bool) -> [String; 3] {
    let mut keys =
        found.rule.steps.iter().zip(shown_values(found)).map(|(step, shown)| {
            match shown
                .filter(|_| with_values)
                .map(String::from_utf8_lossy)
                .or(step.test.text().map(Into::into))
            {
                Some(value) if !value.is_empty() => format!("{}_{value}", step.key),
                _ => step.key.to_string(),
            }
        });
    let keys = match found.rule.kind {
        RuleKind::Quota => [found.rule.name.as_deref().map(|tier| format!("tier_{tier}")), None],
        RuleKind::Override => [Some("_override".into()), None],
        RuleKind::Tree | RuleKind::Set => [keys.next(), keys.next()],
    };
    let [key1, key2] = keys.map(|key| sanitize(&key.unwrap_or_default()));
    [sanitize(&found.target.domain.name), key1, key2]
}

/// envoyproxy/ratelimit's labels pass through StatsD, which changes these characters.
fn sanitize(label: &str) -> String {
    static IPV4: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"[0-9]{1,3}(\.[0-9]{1,3}){3}").ok());
    let label = label
        .chars()
        .take(MAX_LABEL_CHARS)
        .collect::<String>()
        .replace(|c: char| matches!(c, ':' | '|') || c.is_control(), "_");
    IPV4.iter().fold(label, |label, ipv4| {
        ipv4.replace_all(&label, |address: &Captures<'_>| address[0].replace('.', "_")).into()
    })
}
