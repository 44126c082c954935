//! A counter going over its limit, and the CloudEvent that says so.

use chrono::SecondsFormat;
use serde_json::{Value, json};

use super::matchers;
use crate::policy::{Limit, Policy, Rule, Timestamp};

const MAX_SHOWN_BYTES: usize = 256;

/// What every event says of its sender.
#[derive(Clone, Debug, Default)]
pub struct Envelope {
    pub kind: String,
    pub source: String,
    /// On NATS.
    pub subject: String,
    pub host: String,
}

#[derive(Debug)]
pub struct Breach {
    pub at: Timestamp,
    /// When room returns.
    pub until: Timestamp,
    pub domain: String,
    pub rule: Rule,
    pub limit: Limit,
    /// The entries that pick the counter, as `key=value`.
    pub entries: Vec<String>,
    pub enforced: bool,
    pub is_keyed_by_user: bool,
    pub user: Option<String>,
    pub tenant: Option<String>,
    /// The top contributors, with their hits.
    pub users: Vec<(String, u64)>,
}

/// A request's value as text of bounded length.
pub fn shown(value: &[u8]) -> String {
    String::from_utf8_lossy(&value[..value.len().min(MAX_SHOWN_BYTES)]).into_owned()
}

impl Breach {
    pub(super) fn to_event(&self, envelope: &Envelope, policy: &Policy) -> Value {
        let id = uuid::Uuid::new_v4().to_string();
        let time = |time: Timestamp| time.to_utc().to_rfc3339_opts(SecondsFormat::AutoSi, true);
        let known = |identity: &Option<String>| {
            identity.clone().filter(|text| !text.is_empty()).unwrap_or("unknown".into())
        };
        let mut data = json!({
            "id": id,
            "type": "rest",
            "appliesTo": if self.is_keyed_by_user { "USER" } else { "TENANT" },
            "enforce": self.enforced,
            "validUntil": time(self.until),
            "tierId": self.rule.name.as_deref().map_or_else(|| self.rule.to_string(), Into::into),
            "users": self.users.iter().map(|(user, hits)| json!({"userId": user, "requests": hits})).collect::<Value>(),
            "domain": self.domain,
            "limit": self.limit.to_string(),
        });
        for (field, matchers) in
            ["includes", "excludes"].into_iter().zip(matchers::of(policy, &self.domain, &self.rule))
        {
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
