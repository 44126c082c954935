//! Temporary limits for one identity. They change a rule's amount and keep its counter.

use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use super::override_table::{Override, OverrideRecord};
use super::record::{override_name, to_json};
use super::scope::Counting;
use super::{Actor, Admin, Error};
use crate::policy::{Match, Policy, Shown, Timestamp};

const MAX_OVERRIDES: usize = 100_000;
const MAX_CHANGES_SHOWN: usize = 100;

#[derive(Serialize, ToSchema)]
pub struct OverrideSet {
    #[serde(flatten)]
    pub record: OverrideRecord,
    /// The rules that it meets, up to 100.
    pub changes: Vec<LimitChange>,
    /// Why it may not bite.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct LimitChange {
    pub domain: String,
    pub rule: String,
    /// In words, such as `month` or `2 minutes`.
    pub period: String,
    /// A month is given as 30 days, and a year as 365.
    pub period_seconds: u64,
    pub from: u32,
    pub to: u32,
}

impl Admin {
    pub fn apply_overrides(&self, matches: &mut [Match<'_>], now: Timestamp) {
        if !self.has_overrides() {
            return;
        }
        let view = self.view.read();
        for found in matches.iter_mut().filter(|found| found.applies()) {
            let bound = found.rule.bind(found.target.entries);
            if let Some(chosen) = view.overrides.find(found.domain(), found.rule, bound, now) {
                found.limit = found.limit.map(|limit| chosen.apply(limit));
            }
        }
    }

    /// Takes the place of any with the same id.
    pub async fn set_override(
        &self,
        policy: Arc<Policy>,
        record: OverrideRecord,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<OverrideSet, Error> {
        let new = Override::new(record);
        let invalid = |cause: &str| Err(Error::Invalid(cause.into()));
        new.scope.check()?;
        let change = match (new.record.amount, new.record.factor) {
            (Some(amount), None) => format!("to {amount}"),
            (None, Some(factor @ 0.0..)) => format!("by a factor of {factor}"),
            (None, Some(_)) => return invalid("factor: it is negative"),
            _ => return invalid("give `amount` or `factor`, and not both"),
        };
        if !new.is_active(now) {
            return invalid("it would have expired already");
        }
        if new.record.reason.trim().is_empty() {
            return invalid("reason: it is empty");
        }

        self.sync().await?;
        let is_full = {
            let table = &self.view.read().overrides;
            table.all().len() >= MAX_OVERRIDES && table.get(&new.record.id).is_none()
        };
        if is_full {
            return invalid(&format!("there are {MAX_OVERRIDES} overrides already; delete some"));
        }
        let rules = self.rules(policy.clone(), &new.scope);
        let within = self.within(&rules, &new.scope);
        if within.is_empty() {
            return invalid(&self.nothing_within(&policy, &new.scope));
        }
        if let Some(doubt) = self.value_doubt(&new.scope) {
            let mut is_live = false;
            self.read(&within, &new.scope, now, |_| is_live = true).await?;
            if !is_live {
                return invalid(&doubt);
            }
        }

        let OverrideRecord { id, expires_at, .. } = &new.record;
        let what = format!(
            "set the override {}: change the limits of {} {change} until {expires_at}",
            Shown::public(id),
            self.shown_scope(&new.scope)
        );
        self.write(override_name(id), to_json(&new.record), actor, what).await?;
        let change = |counting: &Counting<'_>| LimitChange {
            domain: counting.domain.name.to_string(),
            rule: counting.title(),
            period: counting.limit.period.to_string(),
            period_seconds: counting.limit.period.millis() / 1000,
            from: counting.limit.amount,
            to: new.apply(counting.limit).amount,
        };
        Ok(OverrideSet {
            changes: within.iter().take(MAX_CHANGES_SHOWN).map(change).collect(),
            warning: self.override_doubts(&new, (&rules, &within), now).await,
            record: new.record,
        })
    }

    pub async fn delete_override(&self, id: &str, actor: Actor<'_>) -> Result<(), Error> {
        let what = format!("delete the override {}", Shown::public(id));
        if !self.write(override_name(id), None, actor, what).await? {
            return Err(Error::NotFound(format!("there is no override {id:?}")));
        }
        Ok(())
    }

    /// Those that have not expired, in order of id.
    pub async fn overrides(&self, now: Timestamp) -> Result<Vec<OverrideRecord>, Error> {
        self.sync().await?;
        let view = self.view.read();
        Ok(view
            .overrides
            .all()
            .filter(|one| one.is_active(now))
            .map(|one| one.record.clone())
            .collect())
    }

    /// Each one's name and record.
    pub(super) fn expired_overrides(&self, now: Timestamp) -> Vec<(String, Option<String>)> {
        let view = self.view.read();
        let expired =
            view.overrides.all().filter(|one| !one.is_active(now)).take(super::PURGED_AT_ONCE);
        expired.map(|one| (override_name(&one.record.id), to_json(&one.record))).collect()
    }
}
