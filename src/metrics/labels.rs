//! A rule's `domain`, `key1` and `key2`, and its path in StatsD, as envoyproxy/ratelimit writes them.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::policy::{Entry, Match, Rule, RuleKind, Secrets, Shown};

const MAX_LABEL_CHARS: usize = 128;

/// For each step, the request's entry if the rule asks to show it.
pub fn shown_entries<'a>(found: &Match<'a>) -> impl Iterator<Item = Option<&'a Entry>> {
    found
        .rule
        .bind(found.target.entries)
        .map(|(step, entry)| (step.value_in_metrics && !step.is_shared()).then_some(entry))
}

/// The domain, and then a name for each step. The first `with_values` may hold the request's value.
pub fn levels(found: &Match<'_>, with_values: usize, secrets: &Secrets) -> Vec<String> {
    let label = |key, value: Option<Shown>| {
        Shown::join([key].into_iter().chain(value.filter(|value| !value.is_empty())), "_")
    };
    let steps = secrets.steps(found.rule).zip(shown_entries(found)).enumerate();
    let steps = steps.map(|(place, ((key, own), entry))| {
        let entry = entry.filter(|_| place < with_values);
        label(key, entry.map(|entry| secrets.value(entry, found.target.entries)).or(own))
    });
    let keys = match found.rule.kind {
        RuleKind::Quota => {
            vec![label(Shown::public("tier"), found.rule.name.as_deref().map(Shown::public))]
        }
        RuleKind::Override => vec![Shown::public("_override")],
        RuleKind::Tree | RuleKind::Set => steps.collect(),
    };
    [Shown::public(&**found.domain())].iter().chain(&keys).map(|level| sanitize(level)).collect()
}

pub fn labels(levels: &[String], rule: &Rule) -> [String; 4] {
    let level = |index: usize| {
        levels
            .get(index)
            .map_or(String::new(), |level| level.chars().take(MAX_LABEL_CHARS).collect())
    };
    [level(0), level(1), level(2), which_limit(rule).unwrap_or_default()]
}

pub fn path(levels: &[String], rule: &Rule) -> String {
    levels.iter().cloned().chain(which_limit(rule)).collect::<Vec<_>>().join(".")
}

fn which_limit(rule: &Rule) -> Option<String> {
    Some(sanitize(&Shown::public(rule.label.as_deref()?)))
}

/// envoyproxy/ratelimit's labels pass through StatsD, which changes these characters.
pub fn sanitize(label: &str) -> String {
    static IPV4: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"[0-9]{1,3}(\.[0-9]{1,3}){3}").ok());
    IPV4.iter().fold(label.replace([':', '|'], "_"), |label, ipv4| {
        ipv4.replace_all(&label, |address: &Captures<'_>| address[0].replace('.', "_")).into()
    })
}
