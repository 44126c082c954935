//! Finds the rules that a request reaches, and which of them apply.

use std::sync::{Arc, LazyLock};

use smallvec::SmallVec;

use crate::policy::{Descriptor, Domain, Entry, Limit, Policy, Request, Rule, RuleKind};

pub const GENERIC_KEY: &str = "generic_key";
/// The `generic_key` value that makes a descriptor a set.
pub const SET_MARKER: &str = "solo.setDescriptor.uniqueValue";
/// Domains in which a leading `generic_key` entry names the resource, as Gloo sends it.
pub const SCOPE_DOMAINS: [&str; 2] = ["crd", "solo.io"];

/// The placeholder rule for a descriptor that brings its own limit and matches no rule.
pub static NO_RULE: LazyLock<Rule> =
    LazyLock::new(|| Rule { kind: RuleKind::CallerLimit, ..Rule::default() });

/// The domain that a descriptor leads to, and its entries without the scope entry and set marker.
#[derive(Clone, Copy, Debug)]
pub struct Target<'a> {
    pub domain: &'a Domain,
    pub entries: &'a [Entry],
    pub is_set: bool,
}

/// A rule that one of the request's descriptors reached.
#[derive(Clone, Copy, Debug)]
pub struct Match<'a> {
    /// The descriptor's index in the request.
    pub descriptor: usize,
    pub target: Target<'a>,
    pub rule: &'a Rule,
    /// The rule's limit after any override. `None` is unlimited.
    pub limit: Option<Limit>,
    pub status: MatchStatus<'a>,
}

/// Whether a matched rule applies, or else which rule stops it.
#[derive(Clone, Copy, Debug)]
pub enum MatchStatus<'a> {
    Applies,
    OutweighedBy(&'a Rule),
    ReplacedBy(&'a Rule),
    AfterSetRule(&'a Rule),
}

/// A request's matches, in the order of its descriptors.
pub type Matches<'a> = SmallVec<[Match<'a>; 2]>;

impl<'a> Match<'a> {
    /// Returns the domain of the rule's counters, metrics and events, even if a second domain
    /// reached it.
    pub fn domain(&self) -> &'a Arc<str> {
        self.target.domain.primary_domain_of(self.rule)
    }

    /// Whether each value of this key has a counter of its own.
    pub fn is_keyed_by(&self, key: &str) -> bool {
        match self.rule.kind {
            RuleKind::CallerLimit => self.target.entries.iter().any(|entry| entry.key == key),
            _ => self
                .rule
                .bind(self.target.entries)
                .any(|(step, entry)| entry.key == key && !step.is_shared()),
        }
    }

    pub fn applies(&self) -> bool {
        matches!(self.status, MatchStatus::Applies)
    }
}

impl Policy {
    /// Resolves a descriptor's domain, or returns `None` if the domain is unknown.
    pub fn target<'a>(&'a self, domain: &[u8], entries: &'a [Entry]) -> Option<Target<'a>> {
        let is_marker = |entry: &Entry| entry.is(GENERIC_KEY, SET_MARKER);
        if SCOPE_DOMAINS.iter().any(|name| name.as_bytes() == domain) {
            let (scope, entries, is_set) = match entries {
                [marker, scope, rest @ ..] | [scope, marker, rest @ ..] if is_marker(marker) => {
                    (Some(scope), rest, true)
                }
                [scope, rest @ ..] => (Some(scope), rest, false),
                [] => (None, entries, false),
            };
            let named = scope
                .filter(|scope| scope.key == GENERIC_KEY)
                .and_then(|scope| self.domain(&scope.value));
            if let Some(domain) = named.filter(|domain| domain.scoped) {
                return Some(Target { domain, entries, is_set });
            }
        }
        let is_set = entries.first().is_some_and(is_marker);
        Some(Target {
            domain: self.domain(domain)?,
            entries: &entries[usize::from(is_set)..],
            is_set,
        })
    }

    /// Whether the descriptor returns a lease id, and names no counter beside it.
    pub fn is_only_an_id(&self, domain: &[u8], descriptor: &Descriptor) -> bool {
        let entries = &descriptor.entries[..];
        !descriptor.lease_ids.is_empty()
            && self.target(domain, entries).map_or(entries, |target| target.entries).is_empty()
    }

    /// Returns every rule that the request reaches, whether it applies or not.
    pub fn matches<'a>(&'a self, request: &'a Request) -> Matches<'a> {
        let mut matches = Matches::new();
        for (index, descriptor) in request.descriptors.iter().enumerate() {
            // A descriptor that only returns a lease must not meet a rule for every request.
            if self.is_only_an_id(&request.domain, descriptor) {
                continue;
            }
            let Some(target) = self.target(&request.domain, &descriptor.entries) else { continue };
            let mut add = |rule: &'a Rule, status| {
                for rule in rule.with_extra_limits() {
                    let limit = descriptor
                        .limit
                        .map(|by| Limit::with_caller_limit(rule.limit, by))
                        .or(rule.limit);
                    matches.push(Match { descriptor: index, target, rule, limit, status });
                }
            };

            let mut first = None;
            if target.is_set {
                for rule in target.domain.sets.find(target.entries) {
                    match first {
                        Some(earlier) if !rule.always_apply => {
                            add(rule, MatchStatus::AfterSetRule(earlier))
                        }
                        _ => add(rule, MatchStatus::Applies),
                    }
                    first = first.or(Some(rule));
                }
            } else {
                first =
                    target.domain.tree.find(target.entries).or(target.domain.catch_all.as_deref());
                if let Some(rule) = first {
                    add(rule, MatchStatus::Applies);
                }
            }
            // A caller's limit replaces a rate, so it stands beside a rule that has none.
            let has_rate = |rule: &Rule| {
                rule.with_extra_limits().any(|one| one.limit.is_none_or(|one| !one.is_in_flight()))
            };
            if descriptor.limit.is_some() && !first.is_some_and(has_rate) {
                add(&NO_RULE, MatchStatus::Applies);
            }
        }
        if matches.len() > 1 {
            mark_replaced(&mut matches);
            mark_outweighed(&mut matches);
        }
        matches
    }
}

fn mark_replaced(matches: &mut Matches<'_>) {
    let replacers: SmallVec<[&Rule; 2]> = matches
        .iter()
        .filter(|found| found.applies() && !found.rule.replaces.is_empty())
        .map(|found| found.rule)
        .collect();
    for found in matches.iter_mut().filter(|found| found.applies()) {
        let Some(name) = &found.rule.name else { continue };
        if let Some(by) = replacers.iter().find(|rule| rule.replaces.contains(name)) {
            found.status = MatchStatus::ReplacedBy(by);
        }
    }
}

fn mark_outweighed(matches: &mut Matches<'_>) {
    let weighed = |found: &Match| found.applies() && found.rule.kind != RuleKind::Set;
    let heaviest = matches
        .iter()
        .filter(|found| weighed(found))
        .map(|found| found.rule)
        .max_by_key(|rule| rule.weight);
    let Some(heaviest) = heaviest else { return };
    for found in matches.iter_mut().filter(|found| weighed(found)) {
        if found.rule.weight < heaviest.weight && !found.rule.always_apply {
            found.status = MatchStatus::OutweighedBy(heaviest);
        }
    }
}
