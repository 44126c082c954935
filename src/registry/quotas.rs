//! Monthly quotas by API key. A tier is a rule, and a quota is one more match of a request.

use std::collections::BTreeMap;
use std::slice;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::policy::{
    Algorithm, Cost, Domain, Entry, Limit, Match, MatchStatus, Request, Rule, RuleKind, Step,
    Target, Unit, ValueTest,
};

pub const DEFAULT_TIERS: &str = "free=100,starter=1000,business=10000,enterprise=100000";

/// A quota's counter is stored under this key, so that renaming the entry keeps the usage.
pub const QUOTA_KEY: &str = "api_key";

pub static QUOTA_DOMAIN: LazyLock<Domain> = LazyLock::new(|| Domain::new("quotas".into()));

/// Each tier's rule, by its name.
#[derive(Clone, Debug)]
pub struct Tiers(BTreeMap<String, Arc<Rule>>);

/// This is an API key's stored record. The amount is for replicas that do not know the tier.
#[derive(Serialize, Deserialize)]
pub struct Registration {
    tier: String,
    limit: u32,
}

impl Default for Tiers {
    fn default() -> Self {
        DEFAULT_TIERS.parse().unwrap_or(Self(BTreeMap::new()))
    }
}

/// Reads `name=amount,…`, on top of the default tiers.
impl FromStr for Tiers {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut tiers = BTreeMap::new();
        for pair in DEFAULT_TIERS.split(',').chain(text.split(',')) {
            let malformed = || format!("{pair:?} is not NAME=AMOUNT");
            let (name, amount) = pair.split_once('=').ok_or_else(malformed)?;
            let name = name.trim();
            if name.is_empty() {
                return Err(malformed());
            }
            let amount = amount.trim().parse().map_err(|_| malformed())?;
            tiers.insert(name.to_owned(), tier_rule(name, amount));
        }
        Ok(Self(tiers))
    }
}

impl Tiers {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// The record that puts a key in this tier, if there is such a tier.
    pub fn registration(&self, tier: &str) -> Option<Registration> {
        Some(Registration { tier: tier.into(), limit: tier_limit(self.0.get(tier)?).amount as u32 })
    }

    pub fn rule(&self, Registration { tier, limit }: &Registration) -> Arc<Rule> {
        self.0.get(tier).cloned().unwrap_or_else(|| tier_rule(tier, *limit))
    }
}

fn monthly(amount: u32) -> Limit {
    Limit::new(amount.into(), Unit::Month, Algorithm::FixedWindow)
}

fn tier_rule(name: &str, amount: u32) -> Arc<Rule> {
    let steps = [Step::new(QUOTA_KEY, ValueTest::Any)].into();
    Arc::new(Rule {
        kind: RuleKind::Quota,
        steps,
        limit: Some(monthly(amount)),
        name: Some(name.into()),
        ..Rule::default()
    })
}

pub fn tier_limit(tier: &Rule) -> Limit {
    tier.limit.unwrap_or(monthly(0))
}

/// The registered keys that a request carries: each with a descriptor's index, and its tier.
pub struct QuotaClaims<'r>(SmallVec<[(usize, &'r Entry, Arc<Rule>); 1]>);

impl<'r> QuotaClaims<'r> {
    /// Each key is charged once, at the highest cost among the descriptors that carry it.
    pub(super) fn new(
        request: &'r Request,
        api_key_entry: &str,
        tier_of: impl Fn(&[u8]) -> Option<Arc<Rule>>,
    ) -> Self {
        let taken = |descriptor: usize| match request.cost(&request.descriptors[descriptor]) {
            Cost::Take(amount) => amount,
            Cost::Check | Cost::Refund(_) => 0,
        };
        let mut claims = Self(SmallVec::new());
        for (descriptor, entry) in request.entries(api_key_entry) {
            match claims.0.iter_mut().find(|(_, other, _)| other.value == entry.value) {
                Some((earlier, ..)) if taken(descriptor) > taken(*earlier) => *earlier = descriptor,
                Some(_) => {}
                None => {
                    if let Some(tier) = tier_of(&entry.value) {
                        claims.0.push((descriptor, entry, tier));
                    }
                }
            }
        }
        claims
    }

    pub fn matches(&self) -> impl Iterator<Item = Match<'_>> {
        self.0.iter().map(|(descriptor, entry, rule)| Match {
            descriptor: *descriptor,
            target: Target {
                domain: &QUOTA_DOMAIN,
                entries: slice::from_ref(entry),
                is_set: false,
            },
            rule,
            limit: rule.limit,
            status: MatchStatus::Applies,
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::support::mutants::mutants;

    #[test]
    fn damaged_tiers_are_refused_or_keep_the_defaults() {
        for text in mutants(&["gold=5, free=0,a=4294967295"], 2000) {
            match text.parse::<super::Tiers>() {
                Ok(tiers) => assert!(format!("{tiers:?}").contains("enterprise"), "{text}"),
                Err(cause) => assert!(cause.ends_with("is not NAME=AMOUNT"), "{cause}"),
            }
        }
    }
}
