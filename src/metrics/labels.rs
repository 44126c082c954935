//! A rule's `domain`, `key1` and `key2`, as envoyproxy/ratelimit writes them.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::policy::{Entry, Match, RuleKind, Secrets, Shown};

const MAX_LABEL_CHARS: usize = 128;

/// For each of the first two steps, the request's entry if the rule asks to show it.
pub fn shown_entries<'a>(found: &Match<'a>) -> impl Iterator<Item = Option<&'a Entry>> {
    found
        .rule
        .bind(found.target.entries)
        .take(2)
        .map(|(step, entry)| (step.value_in_metrics && !step.is_shared()).then_some(entry))
}

pub fn labels(found: &Match<'_>, with_values: bool, secrets: &Secrets) -> [String; 3] {
    let label = |key, value: Option<Shown>| {
        Shown::join([key].into_iter().chain(value.filter(|value| !value.is_empty())), "_")
    };
    let mut keys =
        secrets.steps(found.rule).zip(shown_entries(found)).map(|((key, own), entry)| {
            let entry = entry.filter(|_| with_values);
            label(key, entry.map(|entry| secrets.value(entry, found.target.entries)).or(own))
        });
    let keys = match found.rule.kind {
        RuleKind::Quota => [
            Some(label(Shown::public("tier"), found.rule.name.as_deref().map(Shown::public))),
            None,
        ],
        RuleKind::Override => [Some(Shown::public("_override")), None],
        RuleKind::Tree | RuleKind::Set => [keys.next(), keys.next()],
    };
    let [key1, key2] = keys.map(|key| sanitize(&key.unwrap_or_default()));
    [sanitize(&Shown::public(&*found.target.domain.name)), key1, key2]
}

/// envoyproxy/ratelimit's labels pass through StatsD, which changes these characters.
fn sanitize(label: &Shown) -> String {
    static IPV4: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"[0-9]{1,3}(\.[0-9]{1,3}){3}").ok());
    let label = label.chars().take(MAX_LABEL_CHARS).collect::<String>().replace([':', '|'], "_");
    IPV4.iter().fold(label, |label, ipv4| {
        ipv4.replace_all(&label, |address: &Captures<'_>| address[0].replace('.', "_")).into()
    })
}
