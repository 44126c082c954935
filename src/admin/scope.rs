//! Which counters an operator means: those keyed by some entries, perhaps of one domain or rule.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::quotas::{QUOTA_DOMAIN, QUOTA_KEY};
use super::{Admin, Error};
use crate::policy::{
    Domain, Entry, Limit, Policy, Rule, RuleKind, Secrets, Shown, Step, ValueTest, parse_range,
};
use crate::store::Selector;

const MAX_ENTRIES: usize = 16;
const MAX_NAMED: usize = 30;

#[derive(Clone, Debug, Default)]
pub struct Scope {
    pub entries: Vec<Entry>,
    pub domain: Option<String>,
    /// A rule's name or path.
    pub rule: Option<String>,
}

/// A rule that keeps counters.
#[derive(Clone, Copy)]
pub(super) struct Counting<'a> {
    pub domain: &'a Domain,
    pub rule: &'a Rule,
    pub limit: Limit,
}

/// Every rule in force at one moment.
pub(super) struct Rules {
    policies: [Arc<Policy>; 2],
    tiers: Vec<Arc<Rule>>,
}

impl Rules {
    pub fn all(&self) -> impl Iterator<Item = Counting<'_>> {
        self.each().filter_map(|(domain, rule)| Some(Counting { domain, rule, limit: rule.limit? }))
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

impl Counting<'_> {
    /// Whether a descriptor with these entries, one for each step, would land on this rule and not
    /// on a sibling.
    pub fn is_reached_by(&self, entries: &[Entry]) -> bool {
        let Rule { kind, steps, .. } = self.rule;
        *kind != RuleKind::Tree
            || steps.is_empty()
            || steps.iter().any(Step::is_shared)
            || self.domain.tree.find(entries).is_some_and(|first| {
                first.with_others().any(|rule| rule.address() == self.rule.address())
            })
    }

    /// Whether this rule does not apply to a request that meets the other too.
    pub fn gives_way_to(&self, domain: &Domain, other: &Rule) -> bool {
        let own = self.rule;
        let is_weighed = |rule: &Rule| rule.kind == RuleKind::Tree;
        let is_lighter =
            is_weighed(own) && is_weighed(other) && own.weight < other.weight && !own.always_apply;
        // One call reaches several domains only through scope entries.
        (domain.name == self.domain.name || domain.scoped && self.domain.scoped)
            && (is_lighter || own.name.as_ref().is_some_and(|name| other.replaces.contains(name)))
    }

    /// As a token holder sees it.
    pub fn title(&self) -> String {
        match self.rule.kind {
            RuleKind::Quota => self.rule.to_string(),
            _ => Secrets::none().title(self.rule).to_string(),
        }
    }
}

impl Scope {
    pub(super) fn check(&self) -> Result<(), Error> {
        match (1..=MAX_ENTRIES).contains(&self.entries.len()) {
            true => Ok(()),
            false => Err(Error::Invalid(format!("entries: give from 1 to {MAX_ENTRIES}"))),
        }
    }

    /// For a search of the store, which knows no rules.
    pub(super) fn selector(&self) -> Selector {
        let in_domain = Selector::default().in_domain(self.domain.as_deref());
        self.entries.iter().fold(in_domain, Selector::with)
    }

    pub(super) fn names(&self, domain: &str, rule: &Rule) -> bool {
        let is_called = |name: &String| {
            rule.name.as_deref() == Some(name)
                || rule.to_string() == *name
                || *Secrets::none().title(rule) == **name
        };
        self.domain.as_ref().is_none_or(|own| own == domain)
            && self.rule.as_ref().is_none_or(is_called)
    }
}

/// Whether these are one identity to a step's counter.
pub(super) fn is_same(step: &Step, one: &[u8], other: &[u8]) -> bool {
    one == other
        || matches!(step.test, ValueTest::Ranges { .. }) && parse_range(one) == parse_range(other)
}

impl Admin {
    /// With the tiers of all keys, or only of the key that `scope` names.
    pub(super) fn rules(&self, policy: Arc<Policy>, scope: &Scope) -> Rules {
        let tiers = match &scope.entries[..] {
            [] => self.tiers_in_use().1,
            [only] => self.view.read().quotas.get(&*only.value).cloned().into_iter().collect(),
            _ => Vec::new(),
        };
        Rules { policies: [policy, self.runtime_policy()], tiers }
    }

    /// The key of the entry that a step counts by. A quota's is stored under a fixed name.
    pub(super) fn entry_key<'a>(&'a self, rule: &Rule, step: &'a Step) -> &'a str {
        if rule.kind == RuleKind::Quota && *step.key == *QUOTA_KEY {
            &self.identities.api_key
        } else {
            &step.key
        }
    }

    /// The scope's entry that gives this step a counter of its own.
    pub(super) fn given<'s>(
        &self,
        scope: &'s Scope,
        rule: &Rule,
        step: &Step,
    ) -> Option<&'s Entry> {
        scope.entries.iter().find(|entry| self.is_keyed(rule, step, entry))
    }

    fn is_keyed(&self, rule: &Rule, step: &Step, entry: &Entry) -> bool {
        entry.key == self.entry_key(rule, step)
            && !step.is_shared()
            && step.test.matches(&entry.value)
    }

    /// Whether the scope names the rule, and each of its entries picks among the rule's counters.
    pub(super) fn covers(&self, scope: &Scope, domain: &Domain, rule: &Rule) -> bool {
        let is_used = |entry| rule.steps.iter().any(|step| self.is_keyed(rule, step, entry));
        scope.entries.iter().all(is_used) && scope.names(&domain.name, rule)
    }

    /// The rules in the scope whose counters can be keyed by all of its entries.
    pub(super) fn within<'r>(&self, rules: &'r Rules, scope: &Scope) -> Vec<Counting<'r>> {
        let is_within =
            |counting: &Counting<'_>| self.covers(scope, counting.domain, counting.rule);
        let is_reached = |counting: &Counting<'_>| {
            self.whole_key(scope, counting.rule)
                .is_none_or(|entries| counting.is_reached_by(&entries))
        };
        rules.all().filter(is_within).filter(is_reached).collect()
    }

    /// An entry for each of the rule's steps, if the scope leaves none open.
    pub(super) fn whole_key(&self, scope: &Scope, rule: &Rule) -> Option<Vec<Entry>> {
        let entry = |step: &Step| match &step.test {
            ValueTest::Exact(value) => {
                Some(Entry::new(self.entry_key(rule, step), value.as_bytes()))
            }
            _ if step.is_shared() => Some(Entry::new(&*step.key, "")),
            _ => self.given(scope, rule, step).cloned(),
        };
        rule.steps.iter().map(entry).collect()
    }

    /// Says that no rule is in the scope, and what there is instead.
    pub(super) fn nothing_within(&self, policy: &Arc<Policy>, scope: &Scope) -> String {
        let rules = self.rules(policy.clone(), &Scope::default());
        let in_domain = |counting: &Counting<'_>| {
            scope.domain.as_ref().is_none_or(|own| *own == *counting.domain.name)
        };
        let named =
            || rules.all().filter(|counting| scope.names(&counting.domain.name, counting.rule));
        if scope.domain.is_some() && !rules.all().any(|counting| in_domain(&counting)) {
            let domains = rules.all().map(|counting| Shown::public(&*counting.domain.name));
            return format!("there is no such domain; the domains are: {}", list(domains));
        }
        if scope.rule.is_some() && named().next().is_none() {
            let titles =
                rules.all().filter(in_domain).map(|counting| self.secrets.title(counting.rule));
            return format!("there is no such rule; the rules are: {}", list(titles));
        }
        let keys = named().flat_map(|Counting { rule, .. }| {
            rule.steps
                .iter()
                .filter(|step| !step.is_shared())
                .map(|step| self.secrets.key(self.entry_key(rule, step)))
        });
        format!(
            "no rule keeps a counter for {}; the keys that exist are: {}",
            self.secrets.descriptor(&scope.entries),
            list(keys)
        )
    }

    /// For an audit line.
    pub(super) fn shown_scope(&self, scope: &Scope) -> String {
        let part = |word, text: &Option<String>| {
            text.as_ref().map(|text| format!(" {word} {}", Shown::public(text)))
        };
        let rule = scope.rule.as_ref().map(|rule| self.secrets.hide_path(rule));
        let parts = [part("in", &scope.domain), part("under", &rule)];
        self.secrets.descriptor(&scope.entries).to_string()
            + &parts.into_iter().flatten().collect::<String>()
    }
}

/// Sorted, without repeats, and cut short.
pub(super) fn list(names: impl Iterator<Item = Shown>) -> String {
    let names: BTreeSet<String> = names.map(|name| name.to_string()).collect();
    let shown = names.iter().take(MAX_NAMED).map(String::as_str).collect::<Vec<_>>().join(", ");
    match names.len() {
        0 => "none".into(),
        1..=MAX_NAMED => shown,
        count => format!("{shown} and {} more", count - MAX_NAMED),
    }
}
