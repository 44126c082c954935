//! Why a call that succeeds may not do what the operator expects.

use super::override_table::Override;
use super::scope::{Counting, Rules, list};
use super::{Admin, Scope};
use crate::policy::{Entry, Request, Shown, Timestamp};

pub(super) const SHADOW: &str = "this replica runs with --shadow, so it denies nothing";
const ALLOWLISTED: &str =
    "this identity is on the allowlist, so no limit applies to it and nothing is counted";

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
    pub(super) fn hash_doubt(&self, scope: &Scope) -> Option<String> {
        let is_hash = |entry: &&Entry| {
            let digits = entry.value.strip_prefix(b"#").unwrap_or_default();
            digits.len() == 40 && digits.iter().all(u8::is_ascii_hexdigit)
        };
        let key = Shown::public(&scope.entries.iter().find(is_hash)?.key);
        Some(format!(
            "{key} looks like the hash of a long value, and only the value itself matches; \
             give it whole, or name the counter by its other entries"
        ))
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

    /// An override changes limits, so a block misses a rule that has none.
    fn ways_round(&self, new: &Override, rules: &Rules, within: &[Counting<'_>]) -> Option<String> {
        within.iter().find(|counting| new.apply(counting.limit).amount == 0)?;
        let mut open = rules
            .unlimited()
            .filter(|(domain, rule)| self.covers(&new.scope, domain, rule))
            .map(|(_, rule)| self.secrets.title(rule))
            .peekable();
        open.peek()?;
        Some(format!("it does not block requests that meet an unlimited rule: {}", list(open)))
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
                full = Some(reading.usage(false, false));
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
