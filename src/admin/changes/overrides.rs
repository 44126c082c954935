//! Temporary limits for one identity. They change a rule's amount and keep its counter.

use std::sync::Arc;

use chrono::SecondsFormat;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::RecordEditor;
use crate::admin::selection::{LimitedRule, RulesInForce, Selection};
use crate::admin::usage::{CounterUsage, shown_period};
use crate::admin::warnings::joined;
use crate::admin::{Actor, Error, audit};
use crate::policy::{Algorithm, Policy, SafeText, Timestamp};
use crate::registry::records::{override_name, to_json};
use crate::registry::{Override, OverrideRecord, Scope};

const MAX_OVERRIDES: usize = 100_000;
const MAX_CHANGES_SHOWN: usize = 100;

/// The override that was set, and what it changes.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct OverrideSet {
    #[serde(flatten)]
    pub record: OverrideRecord,
    /// The rules that it matches, up to 100.
    pub changes: Vec<LimitChange>,
    /// Why it may not be enforced, or may be lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// What an override does to one rule.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct LimitChange {
    pub domain: String,
    pub rule: String,
    /// In words, such as `month` or `2 minutes`. With `in_flight` it is empty.
    pub period: String,
    /// A month is given as 30 days, and a year as 365. With `in_flight` it is 0.
    pub period_seconds: u64,
    /// Present if the limit is on requests in flight.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_flight: bool,
    pub from: u64,
    pub to: u64,
}

impl RecordEditor {
    /// Sets an override, which replaces any with the same id.
    pub async fn set_override(
        &self,
        policy: Arc<Policy>,
        record: OverrideRecord,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<OverrideSet, Error> {
        let new = Override::new(record);
        let invalid = |cause: &str| Err(Error::Invalid(cause.into()));
        let selection = Selection::new(&self.registry, &new.scope).require_entries()?;
        let most = Algorithm::FixedWindow.max_amount();
        let change = match (new.record.amount, new.record.factor) {
            (Some(amount), None) if amount > most => {
                return invalid(&format!("amount: it can be at most {most}"));
            }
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

        self.sync.run_once().await?;
        let is_full = {
            let table = &self.registry.records().overrides;
            table.all().len() >= MAX_OVERRIDES && table.get(&new.record.id).is_none()
        };
        if is_full {
            return invalid(&format!("there are {MAX_OVERRIDES} overrides already; delete some"));
        }
        let rules = RulesInForce::new(policy.clone(), &self.registry, &new.scope);
        let within = selection.within(&rules);
        if within.is_empty() {
            return invalid(&self.warnings.nothing_within(&policy, &new.scope));
        }
        if let Some(warning) = self.warnings.unlikely_value(&new.scope) {
            let mut is_live = false;
            self.reader.read(&within, selection, now, |_| is_live = true).await?;
            if !is_live {
                return invalid(&warning);
            }
        }

        let OverrideRecord { id, expires_at, .. } = &new.record;
        let what = format!(
            "set the override {}: change the limits of {} {change} until {expires_at}",
            SafeText::public(id),
            audit::scope(&self.secrets, &new.scope)
        );
        let written = self.write(override_name(id), to_json(&new.record), actor, what).await?;
        let change = |limited: &LimitedRule<'_>| {
            let (period, period_seconds) = shown_period(limited.limit);
            LimitChange {
                domain: limited.domain.name.to_string(),
                rule: limited.title(),
                period,
                period_seconds,
                in_flight: limited.limit.is_in_flight(),
                from: limited.limit.amount,
                to: new.apply(limited.limit).amount,
            }
        };
        let mut warning = self.warnings.ineffective_override(&new, &within, now);
        if warning.is_none() {
            let still_limited = self.still_limited(&new, &rules, &within, now).await;
            warning = joined([
                self.warnings.partly_effective_override(&new, &rules, &within, now),
                still_limited,
            ]);
        }
        Ok(OverrideSet {
            changes: within.iter().take(MAX_CHANGES_SHOWN).map(change).collect(),
            warning: joined([
                written.warning,
                warning,
                self.warnings.large_override(&new, &within),
            ]),
            record: new.record,
        })
    }

    pub async fn delete_override(
        &self,
        id: &str,
        actor: Actor<'_>,
    ) -> Result<Option<String>, Error> {
        let what = format!("delete the override {}", SafeText::public(id));
        let written = self.write(override_name(id), None, actor, what).await?;
        if !written.existed {
            return Err(Error::NotFound(format!("there is no override {id:?}")));
        }
        Ok(written.warning)
    }

    /// Lists the overrides that have not expired, in order of id.
    pub async fn overrides(&self, now: Timestamp) -> Result<Vec<OverrideRecord>, Error> {
        self.sync.run_once().await?;
        let records = self.registry.records();
        Ok(records
            .overrides
            .all()
            .filter(|entry| entry.is_active(now))
            .map(|entry| entry.record.clone())
            .collect())
    }

    /// Denied requests count in a fixed window, so a counter may be past its new limit already.
    /// A ban holds whatever the limit, and so does a rule that the override does not name.
    async fn still_limited(
        &self,
        new: &Override,
        rules: &RulesInForce,
        within: &[LimitedRule<'_>],
        now: Timestamp,
    ) -> Option<String> {
        let is_raised = |limited: &&LimitedRule<'_>| {
            !limited.rule.shadow && new.apply(limited.limit).amount > limited.limit.amount
        };
        let mut checked: Vec<_> = within.iter().filter(is_raised).copied().collect();
        if checked.is_empty() {
            return None;
        }
        let is_named =
            |limited: &LimitedRule<'_>| new.scope.includes(&limited.domain.name, limited.rule);
        let any_rule = Scope { rule: None, ..new.scope.clone() };
        let selection = Selection::new(&self.registry, &any_rule);
        if new.scope.rule.is_some() {
            let all = selection.within(rules);
            checked.extend(all.iter().filter(|one| !one.rule.shadow && !is_named(one)));
        }
        let (mut full, mut is_other_rule): (Option<CounterUsage>, _) = (None, false);
        let read = self.reader.read(&checked, selection, now, |counter| {
            // A block has a warning of its own, and no reset would lift it.
            if counter.limit.capacity == 0 {
                return;
            }
            let has_ban = full.as_ref().is_some_and(|full| full.banned_until.is_some());
            if full.is_none() && counter.is_full() || !has_ban && counter.is_banned() {
                is_other_rule = !is_named(&counter.limited);
                full = Some(self.reader.describe(counter, now));
            }
        });
        let missing = read.await.unwrap_or_else(|error| Some(error.to_string()));
        let Some(full) = full else {
            return missing.map(|missing| {
                format!("it is set, but its usage could not be checked: {missing}")
            });
        };
        let rule = SafeText::public(self.secrets.hide_path(&full.rule));
        if let Some(end) = full.banned_until {
            return Some(format!(
                "it is banned under {rule} until {}, and a higher limit does not lift a ban; reset its usage",
                end.to_rfc3339_opts(SecondsFormat::Secs, true)
            ));
        }
        let held = full.held.filter(|held| *held > 0).map(|held| format!(" and {held} held"));
        let advice = if is_other_rule {
            format!(
                "if its requests also match that rule of {}, raise it too",
                SafeText::public(&full.domain)
            )
        } else {
            "raise it further".into()
        };
        Some(format!(
            "it is still limited under {rule}, with {} used{} of {}; {advice}, or reset its usage",
            full.used,
            held.unwrap_or_default(),
            full.limit
        ))
    }
}
