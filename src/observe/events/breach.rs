//! A counter going over its limit, and the CloudEvent that says so.

use std::sync::Arc;

use chrono::SecondsFormat;
use http::HeaderMap;
use serde::Serialize;
use serde_json::{Value, json};

use super::matchers;
use crate::policy::{Limit, Policy, Rule, SafeText, Secrets, Timestamp};

/// What every event says of its sender.
#[derive(Clone, Debug, Default)]
pub struct Envelope {
    pub kind: String,
    pub source: String,
    /// The subject that events are published to on NATS.
    pub subject: String,
    pub host: SafeText,
}

/// Why a counter that is over did not deny the request.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum NotEnforced {
    ShadowMode,
    /// Another quota group of the call had room.
    QuotaMode,
}

/// A counter that went over its limit, and who took it there.
#[derive(Debug)]
pub struct Breach {
    pub at: Timestamp,
    /// When the counter admits requests again.
    pub until: Timestamp,
    pub banned_until: Option<Timestamp>,
    pub domain: Arc<str>,
    pub rule: Rule,
    pub limit: Limit,
    /// The entries that pick the counter, as `key=value`.
    pub entries: Vec<SafeText>,
    /// The same entries, each as its key and its value.
    pub pairs: Vec<[SafeText; 2]>,
    pub not_enforced: Option<NotEnforced>,
    /// Whether one caller has the counter alone, as against a whole tenant.
    pub is_per_caller: bool,
    pub user: Option<SafeText>,
    pub tenant: Option<SafeText>,
    /// The top contributors, with their hits.
    pub users: Vec<(SafeText, u64)>,
    pub traceparent: Option<String>,
}

/// The call's W3C `traceparent`. End users write it, so one that is not well formed is left out.
pub fn traceparent(headers: &HeaderMap) -> Option<String> {
    let text = headers.get("traceparent")?.to_str().ok()?;
    let [version, trace, span, flags] = text.splitn(5, '-').collect::<Vec<_>>()[..] else {
        return None;
    };
    let is_hex = |(part, length): (&str, usize)| {
        part.len() == length && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
    };
    let is_valid = [(version, 2), (trace, 32), (span, 16), (flags, 2)].into_iter().all(is_hex)
        && version != "ff"
        && [trace, span].iter().all(|id| id.contains(|digit| digit != '0'));
    is_valid.then(|| text.into())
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
        let known = |identity: &Option<SafeText>| {
            identity.clone().filter(|text| !text.is_empty()).unwrap_or(SafeText::public("unknown"))
        };
        let mut data = json!({
            "id": id,
            "type": "rest",
            "appliesTo": if self.is_per_caller { "USER" } else { "TENANT" },
            "enforce": self.not_enforced.is_none(),
            "validUntil": time(self.until),
            "tierId": self.rule.name.as_deref().map_or_else(|| secrets.rule(&self.rule), SafeText::public),
            "users": self.users.iter().map(|(user, hits)| json!({"userId": user, "requests": hits})).collect::<Value>(),
            "domain": SafeText::public(&*self.domain),
            "limit": self.limit.to_string(),
            "entries": self.pairs.iter().map(|[key, value]| json!({"key": key, "value": value})).collect::<Value>(),
        });
        if let Some(end) = self.banned_until {
            data["bannedUntil"] = json!(time(end));
        }
        if let Some(reason) = self.not_enforced {
            data["notEnforcedReason"] = json!(reason);
        }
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
        let mut event = json!({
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
        });
        if let Some(traceparent) = &self.traceparent {
            event["traceparent"] = json!(traceparent);
        }
        event
    }
}
