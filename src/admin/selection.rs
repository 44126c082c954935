//! Finds the rules whose counters an operator's [`Scope`] means.

use std::sync::Arc;

use super::Error;
use crate::policy::{Domain, Entry, Limit, Policy, Rule, RuleKind, Secrets, Step, ValueTest};
use crate::registry::{QUOTA_DOMAIN, QUOTA_KEY, Registry, Scope};
use crate::store::Selector;

const MAX_ENTRIES: usize = 16;

/// A rule that keeps counters.
#[derive(Clone, Copy)]
pub struct LimitedRule<'a> {
    pub domain: &'a Domain,
    pub rule: &'a Rule,
    pub limit: Limit,
}

/// Every rule in force at one moment.
pub struct RulesInForce {
    policies: [Arc<Policy>; 2],
    tiers: Vec<Arc<Rule>>,
}

impl RulesInForce {
    /// The rules include the quota tiers of all keys, or only that of the key which `scope` names.
    pub fn new(policy: Arc<Policy>, registry: &Registry, scope: &Scope) -> Self {
        let tiers = match &scope.entries[..] {
            [] => registry.tiers_in_use(),
            [only] => registry.records().quotas.get(&*only.value).cloned().into_iter().collect(),
            _ => Vec::new(),
        };
        Self { policies: [policy, registry.runtime_policy()], tiers }
    }

    pub fn limited(&self) -> impl Iterator<Item = LimitedRule<'_>> {
        self.each()
            .filter_map(|(domain, rule)| Some(LimitedRule { domain, rule, limit: rule.limit? }))
    }

    pub fn unlimited(&self) -> impl Iterator<Item = (&Domain, &Rule)> {
        self.each().filter(|(_, rule)| rule.limit.is_none())
    }

    pub fn domains(&self) -> impl Iterator<Item = &Domain> {
        let files = &self.policies[0];
        files.domain_names().into_iter().filter_map(|name| files.domain(name.as_bytes()))
    }

    pub fn each(&self) -> impl Iterator<Item = (&Domain, &Rule)> {
        let resources = self.policies.iter().flat_map(|policy| policy.with_domains());
        let rules = resources
            .flat_map(|(resource, domain)| resource.rules().map(move |rule| (domain, rule)));
        rules.chain(self.tiers.iter().map(|tier| (&*QUOTA_DOMAIN, &**tier)))
    }
}

impl LimitedRule<'_> {
    /// Whether a descriptor with these entries, one for each step, would land on this rule and not
    /// on a sibling.
    pub fn is_reached_by(&self, entries: &[Entry]) -> bool {
        let Rule { kind, steps, .. } = self.rule;
        *kind != RuleKind::Tree
            || steps.is_empty()
            || steps.iter().any(Step::is_shared)
            || self.domain.tree.find(entries).is_some_and(|first| {
                first.with_extra_limits().any(|rule| rule.address() == self.rule.address())
            })
    }

    /// Whether this rule does not apply to a request that meets the other too.
    pub fn gives_way_to(&self, domain: &Domain, other: &Rule) -> bool {
        let this = self.rule;
        let is_weighed = |rule: &Rule| rule.kind == RuleKind::Tree;
        let is_lighter = is_weighed(this)
            && is_weighed(other)
            && this.weight < other.weight
            && !this.always_apply;
        // One call reaches several domains only through scope entries.
        (domain.name == self.domain.name || domain.scoped && self.domain.scoped)
            && (is_lighter || this.name.as_ref().is_some_and(|name| other.replaces.contains(name)))
    }

    /// A token holder sees the title with nothing masked.
    pub fn title(&self) -> String {
        match self.rule.kind {
            RuleKind::Quota => self.rule.to_string(),
            _ => Secrets::none().title(self.rule).to_string(),
        }
    }
}

/// A scope, with what it takes to compare it with rules.
#[derive(Clone, Copy)]
pub struct Selection<'a> {
    pub scope: &'a Scope,
    api_key_entry: &'a str,
}

impl<'a> Selection<'a> {
    pub fn new(registry: &'a Registry, scope: &'a Scope) -> Self {
        Self { scope, api_key_entry: &registry.identities.api_key }
    }

    pub fn require_entries(self) -> Result<Self, Error> {
        if !(1..=MAX_ENTRIES).contains(&self.scope.entries.len()) {
            return Err(Error::Invalid(format!("entries: give from 1 to {MAX_ENTRIES}")));
        }
        Ok(self)
    }

    /// The same selection for a search of the store, which knows no rules.
    pub fn selector(self) -> Selector {
        let in_domain = Selector::default().in_domain(self.scope.domain.as_deref());
        self.scope.entries.iter().fold(in_domain, Selector::with)
    }

    /// The key of the entry that a step counts by. A quota's is stored under a fixed name.
    pub fn entry_key(self, rule: &Rule, step: &'a Step) -> &'a str {
        if rule.kind == RuleKind::Quota && *step.key == *QUOTA_KEY {
            self.api_key_entry
        } else {
            &step.key
        }
    }

    /// The scope's entry that gives this step a counter of its own.
    pub fn given(self, rule: &Rule, step: &Step) -> Option<&'a Entry> {
        self.scope.entries.iter().find(|entry| self.is_keyed(rule, step, entry))
    }

    fn is_keyed(self, rule: &Rule, step: &Step, entry: &Entry) -> bool {
        entry.key == self.entry_key(rule, step)
            && !step.is_shared()
            && step.test.matches(&entry.value)
    }

    /// Whether the rule has a step for each of these keys.
    pub fn has_keys(self, rule: &Rule, keys: &[String]) -> bool {
        keys.iter().all(|key| rule.steps.iter().any(|step| self.entry_key(rule, step) == key))
    }

    /// Whether the scope names the rule, and each of its entries picks among the rule's counters.
    pub fn covers(self, domain: &Domain, rule: &Rule) -> bool {
        let is_used = |entry| rule.steps.iter().any(|step| self.is_keyed(rule, step, entry));
        self.scope.entries.iter().all(is_used) && self.scope.includes(&domain.name, rule)
    }

    /// The rules in the scope whose counters can be keyed by all of its entries.
    pub fn within<'r>(self, rules: &'r RulesInForce) -> Vec<LimitedRule<'r>> {
        let is_within = |limited: &LimitedRule<'_>| self.covers(limited.domain, limited.rule);
        let is_reached = |limited: &LimitedRule<'_>| {
            self.whole_key(limited.rule).is_none_or(|entries| limited.is_reached_by(&entries))
        };
        rules.limited().filter(is_within).filter(is_reached).collect()
    }

    /// An entry for each of the rule's steps, if the scope leaves none open.
    pub fn whole_key(self, rule: &Rule) -> Option<Vec<Entry>> {
        let entry = |step: &Step| match &step.test {
            ValueTest::Exact(value) => {
                Some(Entry::new(self.entry_key(rule, step), value.as_bytes()))
            }
            _ if step.is_shared() => Some(Entry::new(&*step.key, "")),
            _ => self.given(rule, step).cloned(),
        };
        rule.steps.iter().map(entry).collect()
    }
}
