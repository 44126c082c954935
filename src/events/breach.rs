//! A counter going over its limit, and the CloudEvent that says so.

use std::sync::Arc;

use chrono::SecondsFormat;
use serde_json::{Value, json};

use super::matchers;
use crate::policy::{Limit, Policy, Rule, Secrets, Shown, Timestamp};

/// What every event says of its sender.
#[derive(Clone, Debug, Default)]
pub struct Envelope {
    pub kind: String,
    pub source: String,
    /// On NATS.
    pub subject: String,
    pub host: Shown,
}

#[derive(Debug)]
pub struct Breach {
    pub at: Timestamp,
    /// When room returns.
    pub until: Timestamp,
    pub domain: Arc<str>,
    pub rule: Rule,
    pub limit: Limit,
    /// The entries that pick the counter, as `key=value`.
    pub entries: Vec<Shown>,
    pub enforced: bool,
    pub is_keyed_by_user: bool,
    pub user: Option<Shown>,
    pub tenant: Option<Shown>,
    /// The top contributors, with their hits.
    pub users: Vec<(Shown, u64)>,
}

impl Breach {
    pub(super) fn to_event(
        &self,
        envelope: &Envelope,
        policy: &Policy,
        secrets: &Secrets,
    ) -> Value {
        let id = uuid::Uuid::new_v4().to_string();
        let time = |time: Timestamp| time.to_utc().to_rfc3339_opts(SecondsFormat::AutoSi, true);
        let known = |identity: &Option<Shown>| {
            identity.clone().filter(|text| !text.is_empty()).unwrap_or(Shown::public("unknown"))
        };
        let mut data = json!({
            "id": id,
            "type": "rest",
            "appliesTo": if self.is_keyed_by_user { "USER" } else { "TENANT" },
            "enforce": self.enforced,
            "validUntil": time(self.until),
            "tierId": self.rule.name.as_deref().map_or_else(|| secrets.rule(&self.rule), Shown::public),
            "users": self.users.iter().map(|(user, hits)| json!({"userId": user, "requests": hits})).collect::<Value>(),
            "domain": Shown::public(&*self.domain),
            "limit": self.limit.to_string(),
        });
        for (field, matchers) in ["includes", "excludes"].into_iter().zip(matchers::of(
            policy,
            &self.domain,
            &self.rule,
            secrets,
        )) {
            if !matchers.is_empty() {
                data[field] = json!(matchers);
            }
        }
        json!({
            "specversion": "1.0",
            "id": id,
            "source": envelope.source,
            "type": envelope.kind,
            "time": time(self.at),
            "datacontenttype": "application/json",
            "host": envelope.host,
            "userid": known(&self.user),
            "tenantid": known(&self.tenant),
            "data": data,
        })
    }
}
