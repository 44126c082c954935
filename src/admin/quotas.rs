//! Monthly quotas by API key. A tier is a rule, and a quota one more match of a request.

use std::collections::BTreeMap;
use std::slice;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use utoipa::ToSchema;

use super::record::{quota_name, to_json};
use super::usage::{PAGE, TIMEOUT};
use super::{Actor, Admin, Error};
use crate::policy::{
    Algorithm, Cost, Domain, Entry, Limit, Match, Request, Rule, RuleKind, Shown, Standing, Step,
    Target, Timestamp, Unit, ValueTest,
};
use crate::store::{Charge, Key};

pub const DEFAULT_TIERS: &str = "free=100,starter=1000,business=10000,enterprise=100000";

/// A quota's counter is stored under this key, so that renaming the entry keeps the usage.
pub(super) const QUOTA_KEY: &str = "api_key";

pub(super) static QUOTA_DOMAIN: LazyLock<Domain> = LazyLock::new(|| Domain::new("quotas".into()));

#[derive(Clone, Debug)]
pub struct Tiers(BTreeMap<String, Arc<Rule>>);

/// A key's record. The amount is for replicas that do not know the tier.
#[derive(Serialize, Deserialize)]
pub(super) struct Registration {
    tier: String,
    limit: u32,
}

#[derive(Debug, PartialEq, Serialize, ToSchema)]
pub struct Quota {
    pub api_key_id: String,
    pub tier: String,
    /// In this calendar month, in UTC.
    pub usage: u64,
    pub limit: u32,
    pub remaining: u64,
    pub reset_at: DateTime<Utc>,
}

/// `name=amount,…`, on top of the default tiers.
impl FromStr for Tiers {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let tier = |pair: &str| match pair
            .split_once('=')
            .map(|(name, amount)| (name.trim(), amount.trim().parse()))
        {
            Some((name, Ok(amount))) if !name.is_empty() => {
                Ok((name.to_owned(), tier_rule(name, amount)))
            }
            _ => Err(format!("{pair:?} is not NAME=AMOUNT")),
        };
        DEFAULT_TIERS
            .split(',')
            .chain(text.split(','))
            .map(tier)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl Tiers {
    pub(super) fn rule(&self, Registration { tier, limit }: &Registration) -> Arc<Rule> {
        self.0.get(tier).cloned().unwrap_or_else(|| tier_rule(tier, *limit))
    }
}

fn monthly(amount: u32) -> Limit {
    Limit::new(amount, Unit::Month, Algorithm::FixedWindow)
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

fn amount(tier: &Rule) -> u32 {
    tier.limit.map_or(0, |limit| limit.amount)
}

/// The registered keys that a request carries: each with a descriptor's place, and its tier.
#[derive(Default)]
pub struct QuotaClaims<'r>(SmallVec<[(usize, &'r Entry, Arc<Rule>); 1]>);

impl QuotaClaims<'_> {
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
            standing: Standing::Applies,
        })
    }
}

impl Admin {
    /// Each key is charged once, at the highest cost among the descriptors that carry it.
    pub fn quota_claims<'r>(&self, request: &'r Request) -> QuotaClaims<'r> {
        let taken = |descriptor: usize| match request.cost(&request.descriptors[descriptor]) {
            Cost::Take(amount) => amount,
            Cost::Look | Cost::Refund(_) => 0,
        };
        let mut claims = QuotaClaims::default();
        for (descriptor, entry) in request.entries(&self.identities.api_key) {
            match claims.0.iter_mut().find(|(_, other, _)| other.value == entry.value) {
                Some((earlier, ..)) if taken(descriptor) > taken(*earlier) => *earlier = descriptor,
                Some(_) => {}
                None => claims.0.extend(
                    self.view
                        .read()
                        .quotas
                        .get(&*entry.value)
                        .map(|tier| (descriptor, entry, tier.clone())),
                ),
            }
        }
        claims
    }

    pub fn tier_names(&self) -> impl Iterator<Item = &str> {
        self.tiers.0.keys().map(String::as_str)
    }

    /// The quotas' domain, and the tiers that some key has, smallest first.
    pub fn tiers_in_use(&self) -> (&'static Arc<str>, Vec<Arc<Rule>>) {
        let (view, mut seen) = (self.view.read(), hashbrown::HashSet::new());
        let mut tiers: Vec<_> =
            view.quotas.values().filter(|tier| seen.insert(&tier.name)).cloned().collect();
        tiers.sort_by_key(|tier| (amount(tier), tier.name.clone()));
        (&QUOTA_DOMAIN.name, tiers)
    }

    /// Registers the key if it is new. Its usage stays.
    pub async fn set_tier(&self, api_key: &str, tier: &str, actor: Actor<'_>) -> Result<(), Error> {
        let Some(rule) = self.tiers.0.get(tier) else {
            return Err(Error::Invalid(format!(
                "tier: {tier:?} is not one of {}",
                self.tier_names().collect::<Vec<_>>().join(", ")
            )));
        };
        let record = to_json(&Registration { tier: tier.into(), limit: amount(rule) });
        self.write(
            quota_name(api_key),
            record,
            actor,
            format!("set the tier of {} to {tier}", self.shown_key(api_key)),
        )
        .await?;
        Ok(())
    }

    pub async fn unregister(&self, api_key: &str, actor: Actor<'_>) -> Result<(), Error> {
        let what = format!("unregister the API key {}", self.shown_key(api_key));
        match self.write(quota_name(api_key), None, actor, what).await? {
            true => Ok(()),
            false => Err(Error::NotFound(format!("the API key {api_key:?} has no tier"))),
        }
    }

    pub async fn quota(&self, api_key: &str, now: Timestamp) -> Result<Quota, Error> {
        let key = self.registered(api_key).await?;
        Ok(self.settle(&[key], Cost::Look, now).await?.remove(0))
    }

    pub async fn reset_quota(
        &self,
        api_key: &str,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<(), Error> {
        let key = self.registered(api_key).await?;
        let attempt = actor.attempts(format!("reset the quota of {}", self.shown_key(api_key)));
        let everything = Cost::Refund(u64::MAX);
        self.local
            .iter()
            .for_each(|local| drop(local.charge(&[charge(&key, everything, now)], now)));
        self.settle(&[key], everything, now).await?;
        self.store.flush().await?;
        attempt.done();
        Ok(())
    }

    /// Every registered key, in order.
    pub async fn quotas(&self, now: Timestamp) -> Result<Vec<Quota>, Error> {
        self.sync().await?;
        let mut keys: Vec<_> = self
            .view
            .read()
            .quotas
            .iter()
            .map(|(key, tier)| (String::from_utf8_lossy(key).into_owned(), tier.clone()))
            .collect();
        keys.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        let mut quotas = Vec::with_capacity(keys.len());
        for page in keys.chunks(PAGE) {
            quotas.extend(self.settle(page, Cost::Look, now).await?);
            tokio::task::yield_now().await;
        }
        Ok(quotas)
    }

    fn shown_key(&self, api_key: &str) -> Shown {
        self.secrets.value_of(&self.identities.api_key, api_key)
    }

    async fn registered(&self, api_key: &str) -> Result<(String, Arc<Rule>), Error> {
        self.sync().await?;
        let tier = self.view.read().quotas.get(api_key.as_bytes()).cloned();
        Ok((
            api_key.into(),
            tier.ok_or_else(|| Error::NotFound(format!("the API key {api_key:?} has no tier")))?,
        ))
    }

    async fn settle(
        &self,
        keys: &[(String, Arc<Rule>)],
        cost: Cost,
        now: Timestamp,
    ) -> Result<Vec<Quota>, Error> {
        let charges: Vec<Charge> = keys.iter().map(|key| charge(key, cost, now)).collect();
        let outcomes = self.store.charge(&charges, now, TIMEOUT).await?;
        let view = self.view.read();
        let quotas = keys.iter().zip(outcomes).map(|((key, tier), outcome)| {
            let entries = [Entry::new(&self.identities.api_key, key)];
            let chosen = view.overrides.find(&QUOTA_DOMAIN.name, tier, tier.bind(&entries), now);
            let limit =
                chosen.map_or(amount(tier), |chosen| chosen.apply(monthly(amount(tier))).amount);
            Quota {
                api_key_id: key.clone(),
                tier: tier.name.as_deref().unwrap_or_default().into(),
                usage: outcome.used,
                limit,
                remaining: u64::from(limit).saturating_sub(outcome.used),
                reset_at: Timestamp(now.0 + outcome.reset_ms).to_utc(),
            }
        });
        Ok(quotas.collect())
    }
}

fn charge((api_key, tier): &(String, Arc<Rule>), cost: Cost, now: Timestamp) -> Charge {
    let limit = monthly(amount(tier));
    let key = Key::new(&QUOTA_DOMAIN.name, tier, &[Entry::new("", api_key)], limit, now);
    Charge::observing(key, limit, cost)
}
