//! Why an override that has been set may do nothing, or less than it seems to.

use super::{SHADOW, Warnings, joined, list};
use crate::admin::selection::{LimitedRule, RulesInForce, Selection};
use crate::policy::{Domain, Rule, SafeText, Timestamp, ValueTest, format_range};
use crate::registry::{Override, OverrideRecord, Scope};

const BLOCK_IN_QUOTA_MODE: &str = "its rules are in quota mode, so it does not block requests for which another quota group has remaining quota";
const TOO_LARGE_FOR_OLDER_REPLICAS: &str = "replicas of a version whose limits end at 4294967295 cannot read this amount, and ignore the override";
const MAX_COMPARED: usize = 100;

/// Lists the names after these words, if there are any.
fn named(words: &str, names: Vec<SafeText>) -> Option<String> {
    (!names.is_empty()).then(|| format!("{words}: {}", list(names.into_iter())))
}

impl Warnings {
    /// Why an override that meets these rules is sure to do nothing.
    pub fn ineffective_override(
        &self,
        new: &Override,
        within: &[LimitedRule<'_>],
        now: Timestamp,
    ) -> Option<String> {
        if let Some(warning) = self.allowlisted(within, &new.scope, now) {
            Some(warning + "; remove it from there")
        } else if self.modes.shadow {
            Some(SHADOW.into())
        } else if within.iter().all(|limited| limited.rule.shadow) {
            Some("every rule that it matches is in shadow mode, and denies nothing".into())
        } else {
            None
        }
    }

    /// Why an override that meets these rules may do less than it seems to.
    pub fn partly_effective_override(
        &self,
        new: &Override,
        rules: &RulesInForce,
        within: &[LimitedRule<'_>],
        now: Timestamp,
    ) -> Option<String> {
        let is_idle = within.iter().all(|limited| new.apply(limited.limit) == limited.limit);
        joined([
            is_idle.then(|| "these are the limits that the rules have anyway".into()),
            self.misspelt_address(&new.scope, within),
            self.overlaps(new, within, now),
            self.gaps_in_block(new, rules, within),
        ])
    }

    /// Says where an override asks for more than a rule can count, or than an older replica can read.
    pub fn large_override(&self, new: &Override, within: &[LimitedRule<'_>]) -> Option<String> {
        let OverrideRecord { amount, factor, .. } = new.record;
        let mut cut = Vec::new();
        for LimitedRule { rule, limit, .. } in within {
            let most = limit.algorithm.max_amount();
            let scaled = (limit.amount as f64 * factor.unwrap_or(1.0)).round() as u64;
            if amount.unwrap_or(scaled) > most {
                let parts = [self.secrets.title(rule), SafeText::public(most.to_string())];
                cut.push(SafeText::join(parts, " to "));
            }
        }
        let is_unreadable = amount.is_some_and(|amount| amount > u32::MAX.into());
        joined([
            (!cut.is_empty()).then(|| {
                format!("it is cut to the most that a rule can count: {}", list(cut.into_iter()))
            }),
            is_unreadable.then(|| TOO_LARGE_FOR_OLDER_REPLICAS.into()),
        ])
    }

    /// Only a rule with ranges reads an address. To the others it is text.
    fn misspelt_address(&self, scope: &Scope, within: &[LimitedRule<'_>]) -> Option<String> {
        scope.entries.iter().find_map(|entry| {
            let usual = format_range(self.address_in(entry)?);
            let mut steps =
                within.iter().filter(|_| usual != entry.value).flat_map(|one| &one.rule.steps);
            steps.find(|step| {
                entry.key == *step.key && !matches!(step.test, ValueTest::Ranges { .. })
            })?;
            let usual = self.secrets.value_of(&self.registry.identities.ip, &usual);
            Some(format!("Envoy writes this address as {usual}, and only the same text matches"))
        })
    }

    /// Names the overrides that win over the new one, and the blocks that it lifts or leaves in force.
    fn overlaps(
        &self,
        new: &Override,
        within: &[LimitedRule<'_>],
        now: Timestamp,
    ) -> Option<String> {
        let rules = &within[..within.len().min(MAX_COMPARED)];
        let selection = Selection::new(&self.registry, &new.scope);
        let is_counted =
            |keys: &[String]| rules.iter().any(|one| selection.has_keys(one.rule, keys));
        // The lock is let go before the comparisons, since decisions can queue behind it.
        let others = self.registry.records().overrides.near(&new.scope.entries, is_counted);

        let (mut winners, mut lifted, mut lasting) = (Vec::new(), Vec::new(), Vec::new());
        for other in others {
            if !other.is_active(now) || !new.scope.may_share_counters(&other.scope) {
                continue;
            }
            let theirs = Selection::new(&self.registry, &other.scope);
            let disagrees = rules.iter().any(|LimitedRule { domain, rule, limit }| {
                theirs.covers(domain, rule) && new.apply(*limit) != other.apply(*limit)
            });
            let id = SafeText::public(&other.record.id);
            if disagrees && other.wins_over(new) {
                winners.push(id);
            } else if disagrees && other.is_block() {
                lifted.push(id);
            } else if other.is_block()
                && !new.is_block()
                && other.record.entries == new.record.entries
            {
                lasting.push(id);
            }
        }
        joined([
            named("more specific overrides win where they apply", winners),
            named("it wins over these blocks where both apply", lifted),
            named("these blocks still apply under other rules", lasting),
        ])
    }

    /// An override changes limits, so a block misses a request that its rules do not decide.
    fn gaps_in_block(
        &self,
        new: &Override,
        rules: &RulesInForce,
        within: &[LimitedRule<'_>],
    ) -> Option<String> {
        let blocked: Vec<_> =
            within.iter().filter(|one| new.apply(one.limit).amount == 0).collect();
        if blocked.is_empty() {
            return None;
        }
        let title = |(_, rule): (&Domain, &Rule)| self.secrets.title(rule);
        let covers = |(domain, rule): &(&Domain, &Rule)| {
            Selection::new(&self.registry, &new.scope).covers(domain, rule)
        };
        let unlimited = rules.unlimited().filter(covers).map(title);
        // The comparison is bounded, since a block may meet any number of rules.
        let stronger = rules.each().filter(|other| {
            let gives_way = |one: &&LimitedRule<'_>| one.gives_way_to(other.0, other.1);
            blocked.iter().take(MAX_COMPARED).all(gives_way) && !covers(other)
        });
        let is_in_quota_mode =
            |one: &&LimitedRule<'_>| one.rule.is_in_quota_mode(self.modes.quota_mode);
        joined([
            named("it does not block requests that match an unlimited rule", unlimited.collect()),
            named(
                "it does not block requests that also match a rule that outweighs or replaces its own",
                stronger.map(title).collect(),
            ),
            blocked.iter().all(is_in_quota_mode).then(|| BLOCK_IN_QUOTA_MODE.into()),
        ])
    }
}
