//! A decision as a line of the decision log. `weir replay` and users' tools read this format.

use std::borrow::Cow;

use chrono::SecondsFormat;
use serde::Serialize;

use super::DecisionLog;
use crate::limiter::{Decision, Effect, LimitResult, Verdict};
use crate::policy::{Cost, Descriptor, Request, SafeText, Secrets, short_hash};

const MAX_TEXT_BYTES: usize = 1024;

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    domain: Cow<'a, str>,
    descriptors: Vec<LoggedDescriptor<'a>>,
    result: &'static str,
    rules: Vec<LoggedRule>,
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
    refund: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<LoggedLimit>,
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
    period_seconds: u64,
    remaining: u64,
    reset_seconds: u64,
    over: bool,
    shadow: bool,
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
            let describe = |descriptor| LoggedDescriptor::new(request, descriptor, secrets);
            let line = Line {
                time: decision.now.to_utc().to_rfc3339_opts(SecondsFormat::Millis, true),
                domain: text(request.domain[..].into()),
                descriptors: request.descriptors.iter().map(describe).collect(),
                result,
                rules: decision
                    .counts
                    .iter()
                    .map(|count| LoggedRule::new(count, secrets))
                    .collect(),
                allowlisted: verdict == Verdict::Allowlisted,
                without_store: decision.store_error.is_some(),
            };
            // Serializing fails only for a map's keys or for the writer, and neither can fail here.
            serde_json::to_vec(&line).unwrap_or_default()
        });
    }
}

impl<'a> LoggedDescriptor<'a> {
    fn new(request: &Request, descriptor: &'a Descriptor, secrets: &Secrets) -> Self {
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
        Self { entries: descriptor.entries.iter().map(pair).collect(), cost, refund, limit }
    }
}

impl LoggedRule {
    fn new(count: &LimitResult<'_>, secrets: &Secrets) -> Self {
        let LimitResult { found, charge, outcome, .. } = count;
        Self {
            rule: secrets.title(found.rule),
            domain: SafeText::public(&**found.domain()),
            descriptor: found.descriptor,
            limit: charge.limit.amount,
            period_seconds: charge.limit.period.millis() / 1000,
            remaining: count.remaining(),
            reset_seconds: outcome.reset_ms.div_ceil(1000),
            over: outcome.over,
            shadow: found.rule.shadow,
        }
    }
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
