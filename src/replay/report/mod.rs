//! The result of a replay, as plain data that is serialized to JSON.
//!
//! `tables` chooses the words and figures, `text` lays them out for a terminal, and `html` lays
//! them out as a page with the drawings from `chart`.

mod chart;
mod html;
mod tables;
mod text;

use std::fmt;

use chrono::SecondsFormat;
use serde::{Serialize, Serializer};

use crate::policy::{Limit, SafeText, Timestamp};

/// What the rules would have done to the requests in the logs.
#[derive(Serialize)]
pub struct Report {
    pub requests: u64,
    /// How many lines were not requests.
    pub skipped: u64,
    pub allowed: u64,
    pub denied: u64,
    /// No request is ever too far out of order, but programs may read this field.
    pub late: u64,
    pub evictions: u64,
    pub first: Time,
    pub last: Time,
    pub formats: Vec<&'static str>,
    /// Why the share of denials proves nothing, if it does not.
    pub inconclusive: Option<&'static str>,
    pub assumptions: Vec<String>,
    pub warnings: Vec<String>,
    pub rules: Vec<RuleReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub against: Option<Against>,
    pub first_skipped: Vec<Skipped>,
    pub step_seconds: u64,
    pub timeline: Vec<Step>,
}

/// What one rule did. A rule that is not judged has no figures, so that no one can take them for
/// zero.
#[derive(Serialize)]
pub struct RuleReport {
    pub domain: SafeText,
    pub rule: SafeText,
    pub limit: String,
    pub source: SafeText,
    pub shadow: bool,
    pub judged: bool,
    /// Why the rule is not judged, or is judged only in part.
    pub reason: Option<String>,
    pub hits: Option<u64>,
    pub denied: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shadow_denied: Option<u64>,
    #[serde(flatten)]
    pub bans: Option<Bans>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leases_expired: Option<u64>,
    #[serde(flatten)]
    pub who: Option<Denied>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage: Option<Usage>,
    #[serde(skip)]
    pub configured: Option<Limit>,
    #[serde(skip)]
    pub timeline: Vec<Step>,
}

#[derive(Serialize)]
pub struct Bans {
    pub bans: u64,
    /// These are among the rule's denials. The denial that starts a ban is not one of them.
    pub denied_while_banned: u64,
}

#[derive(Serialize)]
pub struct Denied {
    pub identities_denied: u64,
    pub first_denied: Option<Time>,
    pub last_denied: Option<Time>,
    pub worst: Vec<Identity>,
    /// Whether there were too many identities to keep. If so, their number may be an estimate, and
    /// the denials of each may be too few.
    pub approximate: bool,
}

#[derive(Clone, Serialize)]
pub struct Identity {
    pub identity: SafeText,
    pub denied: u64,
    pub first: Time,
    pub last: Time,
}

/// The distribution, over identities, of the most that each asked for in one period, or had in
/// flight at once.
#[derive(Serialize)]
pub struct Usage {
    pub identities: u64,
    pub p50: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
    /// The least amount that denies only the top 0.1% of identities.
    pub suggested: u64,
    pub candidates: Vec<Candidate>,
    pub heaviest: Vec<Heavy>,
    /// Whether every figure but `max` comes from a sample of the identities.
    pub approximate: bool,
    /// How many descriptors were measured.
    #[serde(skip)]
    pub hits: u64,
    #[serde(skip)]
    pub bands: Vec<Band>,
}

/// What a rule would deny with another amount, if it were the only rule.
#[derive(Serialize)]
pub struct Candidate {
    pub amount: u64,
    pub identities_denied: u64,
    pub denied: u64,
    /// The share of the rule's hits, from 0 to 1.
    pub share: f64,
    /// If this is false, the figures are upper bounds, since they count what earlier denials would spare.
    pub exact: bool,
}

/// One of the identities with the highest peaks.
#[derive(Clone, Serialize)]
pub struct Heavy {
    pub identity: SafeText,
    pub peak: u64,
}

/// How many identities had a peak in this range, ends included.
pub struct Band {
    pub from: u64,
    pub to: u64,
    pub identities: u64,
}

/// The differences from the older policy of `--against`.
#[derive(Serialize)]
pub struct Against {
    pub newly_denied: u64,
    pub newly_allowed: u64,
    pub newly_denied_by: Vec<Change>,
    /// These are rules of the old policy.
    pub no_longer_denied_by: Vec<Change>,
    pub old_rules_not_judged: Vec<RuleReport>,
}

#[derive(Serialize)]
pub struct Change {
    pub domain: SafeText,
    pub rule: SafeText,
    pub limit: String,
    pub requests: u64,
    #[serde(flatten)]
    pub who: Denied,
}

#[derive(Clone, Serialize)]
pub struct Skipped {
    pub file: SafeText,
    pub line: u64,
    pub reason: &'static str,
    pub text: SafeText,
}

#[derive(Clone, Serialize)]
pub struct Step {
    pub time: Time,
    pub requests: u64,
    pub denied: u64,
}

#[derive(Clone, Copy)]
pub struct Time(pub Timestamp);

impl Report {
    pub fn denied_percent(&self) -> f64 {
        self.denied as f64 * 100.0 / self.requests.max(1) as f64
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0.to_utc().to_rfc3339_opts(SecondsFormat::Millis, true))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = self.0.to_utc().to_rfc3339_opts(SecondsFormat::Secs, true);
        f.write_str(&time.trim_end_matches('Z').replace('T', " "))
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}: {}", self.file, self.line, self.reason, self.text)
    }
}

/// Formats a number as `1,234`.
fn number(value: u64) -> String {
    match value {
        ..1000 => value.to_string(),
        _ => format!("{},{:03}", number(value / 1000), value % 1000),
    }
}

/// Formats a count as `1 rule` or `2 rules`.
pub fn count(value: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(value), if value == 1 { "" } else { "s" })
}

/// Formats a percentage. A share above zero is never shown as zero.
fn share(part: u64, whole: u64) -> String {
    match part as f64 * 100.0 / whole.max(1) as f64 {
        percent if part > 0 && percent < 0.01 => "<0.01%".into(),
        percent => format!("{percent:.2}%"),
    }
}
