//! Reads and resets the counters of monthly quotas.

use std::sync::Arc;

use super::CounterAdmin;
use super::reader::PAGE;
use super::report::Quota;
use crate::admin::{Actor, Error};
use crate::policy::{Cost, Entry, Rule, Timestamp};
use crate::registry::{QUOTA_DOMAIN, tier_limit};
use crate::store::{Charge, Key, Written};

impl CounterAdmin {
    pub async fn quota(&self, api_key: &str, now: Timestamp) -> Result<Quota, Error> {
        let key = self.registered(api_key).await?;
        Ok(self.read_quotas(&[key], now).await?.remove(0))
    }

    /// Returns a warning if a failover could lose the reset.
    pub async fn reset_quota(
        &self,
        api_key: &str,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<Option<String>, Error> {
        let key = self.registered(api_key).await?;
        let masked = self.secrets.value_of(&self.registry.identities.api_key, api_key);
        let attempt = actor.attempts(format!("reset the quota of {masked}"));
        let counters = [check(&key, now).key];
        if let Some(local) = &self.local {
            local.delete(&counters);
        }
        let ((), warning) =
            self.store.replicated(Written::Counters, self.delete(&counters)).await?;
        attempt.done();
        Ok(warning)
    }

    /// Every registered key, in order.
    pub async fn quotas(&self, now: Timestamp) -> Result<Vec<Quota>, Error> {
        self.sync.run_once().await?;
        let mut keys: Vec<_> = self
            .registry
            .records()
            .quotas
            .iter()
            .map(|(key, tier)| (String::from_utf8_lossy(key).into_owned(), tier.clone()))
            .collect();
        keys.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        let mut quotas = Vec::with_capacity(keys.len());
        for page in keys.chunks(PAGE) {
            quotas.extend(self.read_quotas(page, now).await?);
            tokio::task::yield_now().await;
        }
        Ok(quotas)
    }

    async fn registered(&self, api_key: &str) -> Result<(String, Arc<Rule>), Error> {
        self.sync.run_once().await?;
        let tier = self.registry.records().quotas.get(api_key.as_bytes()).cloned();
        Ok((
            api_key.into(),
            tier.ok_or_else(|| Error::NotFound(format!("the API key {api_key:?} has no tier")))?,
        ))
    }

    async fn read_quotas(
        &self,
        keys: &[(String, Arc<Rule>)],
        now: Timestamp,
    ) -> Result<Vec<Quota>, Error> {
        let checks: Vec<Charge> = keys.iter().map(|key| check(key, now)).collect();
        let outcomes = self.store.check(&checks, now).await?;
        let records = self.registry.records();
        let quotas = keys.iter().zip(outcomes).map(|((key, tier), outcome)| {
            let entries = [Entry::new(&self.registry.identities.api_key, key)];
            let chosen = records.overrides.find(&QUOTA_DOMAIN.name, tier, tier.bind(&entries), now);
            let limit = chosen
                .map_or(tier_limit(tier).amount, |chosen| chosen.apply(tier_limit(tier)).amount);
            Quota {
                api_key_id: key.clone(),
                tier: tier.name.as_deref().unwrap_or_default().into(),
                usage: outcome.used,
                limit,
                remaining: limit.saturating_sub(outcome.used),
                reset_at: Timestamp(tier_limit(tier).period.window(now).end).to_utc(),
            }
        });
        Ok(quotas.collect())
    }
}

fn check((api_key, tier): &(String, Arc<Rule>), now: Timestamp) -> Charge {
    let limit = tier_limit(tier);
    let key = Key::new(&QUOTA_DOMAIN.name, tier, &[Entry::new("", api_key)], limit, now);
    Charge::observing(key, limit, Cost::Check)
}
