//! Why a call that succeeds may not do what the operator expects.

use ipnet::IpNet;
use tracing::warn;

use super::override_table::Override;
use super::scope::{Counting, Rules, list};
use super::{Admin, Scope};
use crate::policy::{
    Action, ActionList, Domain, Entry, Policy, Request, Rule, Shown, Timestamp, ValueTest,
    parse_range, spell_range,
};
use crate::store::Key;

pub(super) const SHADOW: &str = "this replica runs with --shadow, so it denies nothing";
const ALLOWLISTED: &str =
    "this identity is on the allowlist, so no limit applies to it and nothing is counted";

pub(super) const OVER_QUOTA: &str =
    "a spent counter in quota mode does not deny calls that have room in another quota group";
const BLOCK_IN_QUOTA_MODE: &str = "its rules are in quota mode, so it does not block requests that have room in another quota group";
const MAX_COMPARED: usize = 100;

/// As one warning.
pub(super) fn joined(doubts: impl IntoIterator<Item = Option<String>>) -> Option<String> {
    doubts.into_iter().flatten().reduce(|all, one| all + "; " + &one)
}

impl Admin {
    pub(super) fn is_exempt(&self, domain: &str, entries: &[Entry], now: Timestamp) -> bool {
        self.is_allowlisted(&Request::new(domain, [entries.to_vec()]), now)
    }

    pub(super) fn allowlist_doubt(
        &self,
        within: &[Counting<'_>],
        scope: &Scope,
        now: Timestamp,
    ) -> Option<String> {
        let mut domains = within.iter().map(|counting| &*counting.domain.name).chain([""]);
        domains
            .any(|domain| self.is_exempt(domain, &scope.entries, now))
            .then(|| ALLOWLISTED.into())
    }

    /// For when no counter was found. A caller may really send such a value, and must stay blockable.
    pub(super) fn value_doubt(&self, scope: &Scope) -> Option<String> {
        scope.entries.iter().find_map(|entry| {
            let is_range = |range: IpNet| range.prefix_len() < range.max_prefix_len();
            let doubt = if Key::is_hash(&entry.value) {
                "looks like the hash of a long value, and only the value itself matches; \
                 give it whole, or name the counter by its other entries"
            } else if self.address_in(entry).is_some_and(is_range) {
                "is a range, and only one address matches; to limit a range, write a rule with `valueCidr`, \
                 and to clear its counters, use /admin/rate-limit/reset"
            } else {
                return None;
            };
            Some(format!("{} {doubt}", Shown::public(&entry.key)))
        })
    }

    /// The value of the entry that holds one client's address. A masked one holds a range as text.
    fn address_in(&self, Entry { key, value }: &Entry) -> Option<IpNet> {
        parse_range(value).filter(|_| *key == self.identities.ip && key != "masked_remote_address")
    }

    /// Only a rule with ranges reads an address. To the others it is text.
    fn misspelt_address(&self, scope: &Scope, within: &[Counting<'_>]) -> Option<String> {
        scope.entries.iter().find_map(|entry| {
            let usual = spell_range(self.address_in(entry)?);
            let mut steps =
                within.iter().filter(|_| usual != entry.value).flat_map(|one| &one.rule.steps);
            steps.find(|step| {
                entry.key == *step.key && !matches!(step.test, ValueTest::Ranges { .. })
            })?;
            let usual = self.secrets.value_of(&self.identities.ip, &usual);
            Some(format!("Envoy writes this address as {usual}, and only the same text matches"))
        })
    }

    /// Says and logs it if a quota can deny nothing.
    pub fn quota_doubt(&self, policy: &Policy) -> Option<String> {
        let (key, resources) = (&*self.identities.api_key, policy.resources());
        let lists = || resources.iter().flat_map(|resource| &resource.actions);
        // Where the config does not hold every action, the entry may come from anywhere.
        let is_known = !resources.is_empty()
            && resources.iter().all(|resource| !resource.actions.is_empty())
            && !lists().any(ActionList::has_unknown_action);
        let sent = || lists().flat_map(|list| list.shape().0).map(Action::key);
        let unsent = (is_known && !sent().any(|own| own == key)).then(|| {
            format!(
                "no action sends the entry {key}, so this may do nothing; they send: {}; name the right one with --api-key-entry",
                list(sent().map(|key| self.secrets.key(key)))
            )
        });
        let doubt = joined([unsent, self.is_shadow.then(|| SHADOW.into())])?;
        // Keys may be registered by the thousand.
        if self.quota_warning.is_due(Timestamp::now()) {
            warn!("{doubt}");
        }
        Some(doubt)
    }

    /// Why an override that meets these rules may still do nothing.
    pub(super) async fn override_doubts(
        &self,
        new: &Override,
        (rules, within): (&Rules, &[Counting<'_>]),
        now: Timestamp,
    ) -> Option<String> {
        let certain = if let Some(doubt) = self.allowlist_doubt(within, &new.scope, now) {
            Some(doubt + "; remove it from there")
        } else if self.is_shadow {
            Some(SHADOW.into())
        } else if within.iter().all(|counting| counting.rule.shadow) {
            Some("every rule that it meets is in shadow mode, and denies nothing".into())
        } else {
            None
        };
        if certain.is_some() {
            return certain;
        }
        let is_idle = within.iter().all(|counting| new.apply(counting.limit) == counting.limit);
        joined([
            is_idle.then(|| "these are the limits that the rules have anyway".into()),
            self.misspelt_address(&new.scope, within),
            self.outranked(new, within, now),
            self.ways_round(new, rules, within),
            self.still_limited(new, within, now).await,
        ])
    }

    fn outranked(&self, new: &Override, within: &[Counting<'_>], now: Timestamp) -> Option<String> {
        let view = self.view.read();
        let id = within.iter().find_map(|Counting { domain, rule, .. }| {
            let entries = self.whole_key(&new.scope, rule)?;
            let chosen =
                view.overrides.find(&domain.name, rule, rule.steps.iter().zip(&entries), now)?;
            (chosen.record.id != new.record.id).then(|| Shown::public(&chosen.record.id))
        })?;
        Some(format!("the override {id} names more, and wins where both apply"))
    }

    /// An override changes limits, so a block misses a request that its rules do not decide.
    fn ways_round(&self, new: &Override, rules: &Rules, within: &[Counting<'_>]) -> Option<String> {
        let blocked: Vec<_> =
            within.iter().filter(|one| new.apply(one.limit).amount == 0).collect();
        blocked.first()?;
        let named = |what, rules: Vec<&Rule>| {
            rules.first()?;
            let titles = list(rules.into_iter().map(|rule| self.secrets.title(rule)));
            Some(format!("it does not block requests that {what}: {titles}"))
        };
        let covers = |(domain, rule): &(&Domain, &Rule)| self.covers(&new.scope, domain, rule);
        let unlimited = rules.unlimited().filter(covers).map(|(_, rule)| rule);
        // Bounded, since a block may meet any number of rules.
        let stronger = rules.each().filter(|other| {
            let gives_way = |own: &&Counting<'_>| own.gives_way_to(other.0, other.1);
            blocked.iter().take(MAX_COMPARED).all(gives_way) && !covers(other)
        });
        let is_in_quota_mode = |one: &&Counting<'_>| one.rule.is_in_quota_mode(self.is_quota_mode);
        joined([
            named("meet an unlimited rule", unlimited.collect()),
            named(
                "also meet a rule that outweighs or replaces its own",
                stronger.map(|(_, rule)| rule).collect(),
            ),
            blocked.iter().all(is_in_quota_mode).then(|| BLOCK_IN_QUOTA_MODE.into()),
        ])
    }

    /// Denied requests count in a fixed window, so a counter may be past its new limit already.
    async fn still_limited(
        &self,
        new: &Override,
        within: &[Counting<'_>],
        now: Timestamp,
    ) -> Option<String> {
        let is_raised = |counting: &&Counting<'_>| {
            !counting.rule.shadow && new.apply(counting.limit).amount > counting.limit.amount
        };
        let raised: Vec<_> = within.iter().filter(is_raised).copied().collect();
        let mut full = None;
        let read = self.read(&raised, &new.scope, now, |reading| {
            if full.is_none() && reading.is_full() {
                full = Some(reading.usage(self, now));
            }
        });
        let gap = read.await.unwrap_or_else(|error| Some(error.to_string()));
        let Some(full) = full else {
            return gap.map(|gap| format!("it is set, but its usage could not be checked: {gap}"));
        };
        Some(format!(
            "it is still limited under {}, with {} used of {}; raise it further, or reset its usage",
            Shown::public(self.secrets.hide_path(&full.rule)),
            full.used,
            full.limit
        ))
    }
}
