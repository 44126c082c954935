//! The answers of the usage routes, which `weir admin` reads too.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::policy::Limit;

/// Returns a limit's period in words and in seconds. A limit on requests in flight has none.
pub fn shown_period(limit: Limit) -> (String, u64) {
    if limit.is_in_flight() {
        return (String::new(), 0);
    }
    (limit.period.to_string(), limit.period.millis() / 1000)
}

/// Live counters, and whether they are all that were asked for.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Counters {
    /// The fullest first.
    pub counters: Vec<CounterUsage>,
    /// False if the search ran out of time, or could not be made.
    pub complete: bool,
    /// Why it is incomplete, why no rule could have such a counter, or why none can deny.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// Where one counter stands.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct CounterUsage {
    pub domain: String,
    /// Its name, or else its path.
    pub rule: String,
    /// A long value that was not asked for by name shows as `#` and its hash.
    #[schema(value_type = Object)]
    pub entries: Map<String, Value>,
    /// With any override.
    pub limit: u64,
    /// In words, such as `month` or `2 minutes`. With `in_flight` it is empty.
    pub period: String,
    /// A month is given as 30 days, and a year as 365. With `in_flight` it is 0.
    pub period_seconds: u64,
    /// Present if the limit is on requests in flight. Then `used` is the number of open leases.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_flight: bool,
    /// Without what is `held`.
    pub used: u64,
    /// What open reservations hold. Present if the limit has `reserve`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held: Option<u64>,
    /// What is neither used nor held, or 0 during a ban.
    pub remaining: u64,
    /// During a ban, the time until there is room. Otherwise it is 0 with `in_flight`.
    pub reset_seconds: u64,
    /// When its ban ends. Present during a ban.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub banned_until: Option<DateTime<Utc>>,
    /// The id of the override that is in force for it.
    #[serde(rename = "override", skip_serializing_if = "Option::is_none")]
    pub override_id: Option<String>,
    /// Present if the limit and period are those that a caller last sent, in place of the rule's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub caller_limit: bool,
    /// Present if it never denies, by its own shadow mode or by `--shadow`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    /// Present if it denies only those calls whose other quota groups are over too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub quota_mode: bool,
    /// Present if one of its entries is on the allowlist.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allowlisted: bool,
}

/// What a reset did.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Cleared {
    /// How many counters were in use or banned.
    pub cleared: usize,
    /// False if the search for the rules' counters ran out of time, or could not be made.
    pub complete: bool,
    /// What may be left, or why no rule could have such a counter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// Where one API key's quota stands.
#[derive(Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Quota {
    pub api_key_id: String,
    pub tier: String,
    /// In this calendar month, in UTC.
    pub usage: u64,
    pub limit: u64,
    pub remaining: u64,
    pub reset_at: DateTime<Utc>,
}
