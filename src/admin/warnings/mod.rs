//! Why a call that succeeds may not do what the operator expects.

mod overrides;

use std::collections::BTreeSet;
use std::sync::Arc;

use ipnet::IpNet;
use tracing::warn;

use super::Modes;
use super::selection::{LimitedRule, RulesInForce, Selection};
use crate::policy::{
    Action, ActionList, Entry, Policy, Request, SafeText, Secrets, Timestamp, parse_range,
};
use crate::registry::{Registry, Scope, Subject};
use crate::store::Key;
use crate::timing::Throttle;

pub const SHADOW: &str = "this replica runs with --shadow, so it denies nothing";
const ALLOWLISTED: &str =
    "this identity is on the allowlist, so no limit applies to it and nothing is counted";

pub const OVER_QUOTA: &str = "a spent counter in quota mode does not deny calls for which another quota group has remaining quota";
const MAX_NAMED: usize = 30;

/// Joins any warnings into one.
pub fn joined(warnings: impl IntoIterator<Item = Option<String>>) -> Option<String> {
    warnings.into_iter().flatten().reduce(|all, one| all + "; " + &one)
}

/// Lists names in order and without repeats, and cuts a long list short.
fn list(names: impl Iterator<Item = SafeText>) -> String {
    let names: BTreeSet<String> = names.map(|name| name.to_string()).collect();
    let shown = names.iter().take(MAX_NAMED).map(String::as_str).collect::<Vec<_>>().join(", ");
    match names.len() {
        0 => "none".into(),
        1..=MAX_NAMED => shown,
        count => format!("{shown} and {} more", count - MAX_NAMED),
    }
}

/// Whether a request with these entries would be on the allowlist.
pub fn is_exempt(registry: &Registry, domain: &str, entries: &[Entry], now: Timestamp) -> bool {
    registry.is_allowlisted(&Request::new(domain, [entries.to_vec()]), now)
}

/// Words the warnings that go with the answers of the admin API.
pub struct Warnings {
    registry: Arc<Registry>,
    secrets: Arc<Secrets>,
    pub modes: Modes,
    quota_warning: Throttle,
}

impl Warnings {
    pub fn new(registry: Arc<Registry>, secrets: Arc<Secrets>, modes: Modes) -> Self {
        Self { registry, secrets, modes, quota_warning: Throttle::default() }
    }

    /// Says that no rule is in the scope, and what there is instead.
    pub fn nothing_within(&self, policy: &Arc<Policy>, scope: &Scope) -> String {
        let rules = RulesInForce::new(policy.clone(), &self.registry, &Scope::default());
        let selection = Selection::new(&self.registry, scope);
        let in_domain = |limited: &LimitedRule<'_>| {
            scope.domain.as_ref().is_none_or(|name| *name == *limited.domain.name)
        };
        let named =
            || rules.limited().filter(|limited| scope.includes(&limited.domain.name, limited.rule));
        if scope.domain.is_some() && !rules.limited().any(|limited| in_domain(&limited)) {
            let domains = rules.limited().map(|limited| SafeText::public(&*limited.domain.name));
            return format!("there is no such domain; the domains are: {}", list(domains));
        }
        if scope.rule.is_some() && named().next().is_none() {
            let titles =
                rules.limited().filter(in_domain).map(|limited| self.secrets.title(limited.rule));
            return format!("there is no such rule; the rules are: {}", list(titles));
        }
        let keys = named().flat_map(|LimitedRule { rule, .. }| {
            rule.steps
                .iter()
                .filter(|step| !step.is_shared())
                .map(|step| self.secrets.key(selection.entry_key(rule, step)))
        });
        format!(
            "no rule keeps a counter for {}; the keys that exist are: {}",
            self.secrets.descriptor(&scope.entries),
            list(keys)
        )
    }

    /// Returns and logs a warning if no rule has the entry key that names this subject, or the one
    /// that names a reset's class.
    pub fn missing_entry(
        &self,
        policy: &Policy,
        subject: &Subject,
        has_class: bool,
    ) -> Option<String> {
        let keys = || {
            let rules = policy.resources().iter().flat_map(|resource| resource.rules());
            rules.flat_map(|rule| &rule.steps).map(|step| &*step.key)
        };
        let flag = if matches!(subject, Subject::Range(_)) { "--ip-entry" } else { "--user-entry" };
        let class = has_class.then_some((&*self.registry.identities.class, "--class-entry"));
        let (key, flag) = [(subject.entry_key(&self.registry.identities), flag)]
            .into_iter()
            .chain(class)
            .find(|(key, _)| !keys().any(|known| known == *key))?;
        let effect = if self.registry.records().limits.is_empty() || has_class {
            "this may do nothing"
        } else if keys().next().is_some() {
            "this may reach only the clients of runtime limits"
        } else {
            return None;
        };
        let warning = format!(
            "no rule has the entry {key}, so {effect}; the keys that exist are: {}; name the right one with {flag}",
            list(keys().map(|key| self.secrets.key(key)))
        );
        warn!("{warning}");
        Some(warning)
    }

    pub fn allowlisted(
        &self,
        within: &[LimitedRule<'_>],
        scope: &Scope,
        now: Timestamp,
    ) -> Option<String> {
        let mut domains = within.iter().map(|limited| &*limited.domain.name).chain([""]);
        domains
            .any(|domain| is_exempt(&self.registry, domain, &scope.entries, now))
            .then(|| ALLOWLISTED.into())
    }

    /// This is asked only when no counter was found, because a caller may really send such a value
    /// and must stay blockable.
    pub fn unlikely_value(&self, scope: &Scope) -> Option<String> {
        scope.entries.iter().find_map(|entry| {
            let is_range = |range: IpNet| range.prefix_len() < range.max_prefix_len();
            let warning = if Key::is_hash(&entry.value) {
                "looks like the hash of a long value, and only the value itself matches; \
                 give it whole, or name the counter by its other entries"
            } else if self.address_in(entry).is_some_and(is_range) {
                "is a range, and only one address matches; to limit a range, write a rule with `valueCidr`, \
                 and to clear its counters, use /admin/rate-limit/reset"
            } else {
                return None;
            };
            Some(format!("{} {warning}", SafeText::public(&entry.key)))
        })
    }

    /// Parses the entry's value if it is a client's address. `masked_remote_address` is left out,
    /// because it holds a range as text.
    fn address_in(&self, Entry { key, value }: &Entry) -> Option<IpNet> {
        parse_range(value)
            .filter(|_| *key == self.registry.identities.ip && key != "masked_remote_address")
    }

    /// Returns and logs a warning if a quota can deny nothing.
    pub fn ineffective_quota(&self, policy: &Policy) -> Option<String> {
        let (key, resources) = (&*self.registry.identities.api_key, policy.resources());
        let rate_limits_entries = || resources.iter().flat_map(|resource| &resource.actions);
        // Where the config does not hold every action, the entry may come from anywhere.
        let is_known = !resources.is_empty()
            && resources.iter().all(|resource| !resource.actions.is_empty())
            && !rate_limits_entries().any(ActionList::has_unknown_action);
        let sent = || rate_limits_entries().flat_map(|list| list.shape().0).map(Action::key);
        let unsent = (is_known && !sent().any(|sent| sent == key)).then(|| {
            format!(
                "no action sends the entry {key}, so this may do nothing; they send: {}; name the right one with --api-key-entry",
                list(sent().map(|key| self.secrets.key(key)))
            )
        });
        let warning = joined([unsent, self.modes.shadow.then(|| SHADOW.into())])?;
        // Keys may be registered by the thousand.
        if self.quota_warning.is_due(Timestamp::now()) {
            warn!("{warning}");
        }
        Some(warning)
    }
}
