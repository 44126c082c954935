//! Compares a shape with the keys of its domain's rules.

use std::cmp::Reverse;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::Shape;
use crate::policy::{Domain, Policy, Rule, RuleKind, SCOPE_DOMAINS, SafeText, Secrets};

/// Longer keys are made by a gateway and not typed, and an edit distance costs their square.
const MAX_TYPED_BYTES: usize = 32;

/// A policy's rules, one for each list of keys.
pub struct RuleIndex<'a> {
    pub policy: &'a Arc<Policy>,
    secrets: &'a Secrets,
    by_domain: HashMap<&'a str, Vec<Candidate<'a>>>,
}

struct Candidate<'a> {
    rule: &'a Rule,
    /// The keys are masked and cut as a shape's are.
    keys: Vec<SafeText>,
}

impl<'a> RuleIndex<'a> {
    pub fn new(policy: &'a Arc<Policy>, secrets: &'a Secrets) -> Self {
        Self { policy, secrets, by_domain: HashMap::new() }
    }

    pub fn has_domain(&self, shape: &Shape) -> bool {
        self.domain(shape).is_some()
    }

    /// Whether some values would bring this shape to a rule.
    pub fn may_take(&mut self, shape: &Shape) -> bool {
        // In a scope domain, a value names the real domain.
        SCOPE_DOMAINS.contains(&&*shape.domain)
            || !shape.is_set && self.domain(shape).is_some_and(|domain| domain.catch_all.is_some())
            || self.has_keys(shape)
    }

    pub fn has_keys(&mut self, shape: &Shape) -> bool {
        self.candidates(shape).iter().any(|candidate| candidate.fits(shape))
    }

    /// The nearest rule's title, and why the shape misses.
    pub fn nearest(&mut self, shape: &Shape) -> (Option<SafeText>, &'static str) {
        if !self.has_domain(shape) {
            return (None, "the domain is unknown");
        }
        let secrets = self.secrets;
        let best = self
            .candidates(shape)
            .iter()
            .map(|candidate| (candidate.fits(shape), candidate.likeness(shape), candidate))
            .filter(|(fits, likeness, _)| *fits || *likeness > 0)
            .min_by_key(|(fits, likeness, candidate)| {
                (!fits, Reverse(*likeness), candidate.keys.len().abs_diff(shape.keys.len()))
            });
        match best {
            Some((.., best)) => (Some(secrets.title(best.rule)), best.reason(shape)),
            None => (None, "no rule has keys like these"),
        }
    }

    fn domain(&self, shape: &Shape) -> Option<&'a Domain> {
        self.policy.domain(shape.domain.as_bytes())
    }

    fn candidates(&mut self, shape: &Shape) -> &[Candidate<'a>] {
        let Some(domain) = self.domain(shape) else { return &[] };
        let secrets = self.secrets;
        self.by_domain.entry(&domain.name).or_insert_with(|| {
            let keys = |rule: &'a Rule| rule.steps.iter().map(|step| &*step.key);
            let mut seen = HashSet::new();
            let all = domain.tree.rules().chain(domain.sets.rules().iter().map(Arc::as_ref));
            all.filter(|rule| seen.insert((rule.kind, keys(rule).collect::<Vec<_>>())))
                .map(|rule| Candidate {
                    rule,
                    keys: keys(rule).map(|key| secrets.key(key)).collect(),
                })
                .collect()
        })
    }
}

impl Candidate<'_> {
    fn is_set(&self) -> bool {
        self.rule.kind == RuleKind::Set
    }

    fn has_only_keys_of(&self, shape: &Shape) -> bool {
        self.keys.iter().all(|key| shape.keys.contains(key))
    }

    /// Whether only values can keep the shape from it.
    fn fits(&self, shape: &Shape) -> bool {
        self.is_set() == shape.is_set
            && if shape.is_set { self.has_only_keys_of(shape) } else { self.keys == shape.keys }
    }

    fn likeness(&self, shape: &Shape) -> usize {
        let best = |rule_key: &SafeText| shape.keys.iter().map(|key| likeness(rule_key, key)).max();
        self.keys.iter().filter_map(best).sum()
    }

    fn reason(&self, shape: &Shape) -> &'static str {
        match (self.is_set(), shape.is_set) {
            _ if self.fits(shape) => "a value differs, or leads to a descriptor with no limit",
            (true, false) => "that is a set rule, and the descriptor is not a set",
            (false, true) => "the descriptor is a set, and that is not a set rule",
            _ if !self.has_only_keys_of(shape) => "the descriptor lacks a key of that rule",
            _ if self.keys.len() == shape.keys.len() => "the keys are in another order",
            _ => "the descriptor has more keys than that rule",
        }
    }
}

/// Gives 2 for the same key, and 1 for what may be a typo: `user`, `userId` or `usr_id` for
/// `user_id`.
fn likeness(one: &str, other: &str) -> usize {
    if one == other {
        return 2;
    }
    if one.len().max(other.len()) > MAX_TYPED_BYTES {
        return 0;
    }
    let mut both = [one, other].map(|key| key.replace(['_', '-'], "").to_lowercase());
    both.sort_by_key(String::len);
    let [short, long] = &both;
    let typos = long.len() / 4;
    usize::from(
        short.len() >= 2 && (long.starts_with(short) || long.ends_with(short))
            || long.len() - short.len() <= typos && strsim::osa_distance(short, long) <= typos,
    )
}
