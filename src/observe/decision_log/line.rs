//! A decision as a line of the decision log. `weir replay` and users' tools read this format.

use std::borrow::Cow;

use chrono::SecondsFormat;
use serde::Serialize;

use super::DecisionLog;
use crate::limiter::{Ban, Decision, Effect, LimitResult, Verdict};
use crate::policy::{
    Cost, Descriptor, Match, NO_LEASE, Request, SafeText, Secrets, Timestamp, short_hash,
};

const MAX_TEXT_BYTES: usize = 1024;

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    domain: Cow<'a, str>,
    descriptors: Vec<LoggedDescriptor<'a>>,
    result: &'static str,
    rules: Vec<LoggedRule>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lease: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ended: Vec<&'static str>,
    #[serde(skip_serializing_if = "is_false")]
    allowlisted: bool,
    #[serde(skip_serializing_if = "is_false")]
    without_store: bool,
}

#[derive(Serialize)]
struct LoggedDescriptor<'a> {
    entries: Vec<Pair<'a>>,
    cost: u64,
    #[serde(skip_serializing_if = "is_false")]
    cost_unstated: bool,
    #[serde(skip_serializing_if = "is_false")]
    refund: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<LoggedLimit>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ends: Vec<String>,
}

#[derive(Serialize)]
struct Pair<'a> {
    key: Cow<'a, str>,
    value: Cow<'a, str>,
}

#[derive(Serialize)]
struct LoggedLimit {
    amount: u32,
    period_seconds: u64,
}

#[derive(Serialize)]
struct LoggedRule {
    rule: SafeText,
    domain: SafeText,
    descriptor: usize,
    limit: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    period_seconds: Option<u64>,
    #[serde(skip_serializing_if = "is_false")]
    in_flight: bool,
    remaining: u64,
    reset_seconds: u64,
    over: bool,
    shadow: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reserved: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ban: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    banned_until: Option<String>,
}

impl DecisionLog {
    pub fn record(&self, decision: &Decision<'_>, secrets: &Secrets) {
        let Ok(verdict) = decision.verdict else { return };
        let is_over_in_shadow =
            decision.counts.iter().any(|count| count.effect == Effect::Shadowed);
        let result = if verdict.is_denied() {
            "denied"
        } else if verdict == Verdict::ShadowDenied || is_over_in_shadow {
            "shadow_denied"
        } else if self.wants_all {
            "allowed"
        } else {
            return;
        };
        self.push(|| {
            let request = decision.request;
            let reserves = |found: &Match<'_>| found.limit.is_some_and(|limit| limit.reserve > 0);
            let has_leases = request.ends_leases() || decision.matches.iter().any(reserves);
            let describe =
                |descriptor| LoggedDescriptor::new(request, descriptor, has_leases, secrets);
            let line = Line {
                time: time(decision.now),
                domain: text(request.domain[..].into()),
                descriptors: request.descriptors.iter().map(describe).collect(),
                result,
                rules: decision
                    .counts
                    .iter()
                    .map(|count| LoggedRule::new(count, decision.now, secrets))
                    .collect(),
                lease: decision.lease_id.as_ref().map(|id| lease_hash(id.as_bytes())),
                ended: decision.ended.iter().map(|lease| lease.result.name()).collect(),
                allowlisted: verdict == Verdict::Allowlisted,
                without_store: decision.store_error.is_some(),
            };
            // Serializing fails only for a map's keys or for the writer, and neither can fail here.
            serde_json::to_vec(&line).unwrap_or_default()
        });
    }
}

impl<'a> LoggedDescriptor<'a> {
    /// Only a call that `has_leases` treats a cost that is not stated differently from a cost of 1.
    fn new(
        request: &Request,
        descriptor: &'a Descriptor,
        has_leases: bool,
        secrets: &Secrets,
    ) -> Self {
        let pair = |entry| {
            let (key, value) = secrets.hide_entry(entry, &descriptor.entries);
            Pair { key: text(key), value: text(value) }
        };
        let (cost, refund) = match request.cost(descriptor) {
            Cost::Take(cost) => (cost, false),
            Cost::Check => (0, false),
            Cost::Refund(cost) => (cost, true),
        };
        let limit = descriptor.limit.map(|sent| LoggedLimit {
            amount: sent.amount,
            period_seconds: sent.period.millis() / 1000,
        });
        Self {
            entries: descriptor.entries.iter().map(pair).collect(),
            cost,
            cost_unstated: has_leases && !refund && request.stated_cost(descriptor).is_none(),
            refund,
            limit,
            ends: descriptor.lease_ids.iter().map(|id| lease_hash(id)).collect(),
        }
    }
}

impl LoggedRule {
    fn new(count: &LimitResult<'_>, now: Timestamp, secrets: &Secrets) -> Self {
        let LimitResult { found, charge, outcome, .. } = count;
        let in_flight = charge.limit.is_in_flight();
        Self {
            rule: secrets.title(found.rule),
            domain: SafeText::public(&**found.domain()),
            descriptor: found.descriptor,
            limit: charge.limit.amount,
            period_seconds: (!in_flight).then(|| charge.limit.period.millis() / 1000),
            in_flight,
            remaining: count.remaining(),
            reset_seconds: outcome.reset_ms.div_ceil(1000),
            over: outcome.over,
            shadow: found.rule.shadow,
            reserved: count.lease().map(|lease| lease.amount).filter(|amount| *amount > 0),
            ban: count.ban.map(|ban| match ban {
                Ban::Started => "started",
                Ban::InForce => "in_force",
            }),
            banned_until: count.ban.map(|_| time(Timestamp(now.0 + count.ban_ms))),
        }
    }
}

fn time(time: Timestamp) -> String {
    time.to_utc().to_rfc3339_opts(SecondsFormat::Millis, true)
}

/// Whoever has an id can end its leases, and it holds the keys of counters, so it is never written.
fn lease_hash(id: &[u8]) -> String {
    if id == NO_LEASE.as_bytes() { NO_LEASE.into() } else { short_hash(id, 6) }
}

/// Text that is too long or not UTF-8 ends in a hash of the whole, so that a replay still tells callers apart.
fn text(bytes: Cow<'_, [u8]>) -> Cow<'_, str> {
    match bytes {
        _ if bytes.len() > MAX_TEXT_BYTES || str::from_utf8(&bytes).is_err() => {
            let start = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_TEXT_BYTES)]);
            format!("{start}…{}", short_hash(&bytes, 6)).into()
        }
        Cow::Borrowed(bytes) => String::from_utf8_lossy(bytes),
        Cow::Owned(bytes) => String::from_utf8_lossy(&bytes).into_owned().into(),
    }
}

fn is_false(flag: &bool) -> bool {
    !flag
}
