//! A decision as a line of the decision log. `weir replay` and users' tools read this format.

use std::borrow::Cow;

use chrono::SecondsFormat;
use serde::Serialize;

use super::{Call, Decision, Limiter, Plan};
use crate::policy::{Cost, Descriptor, Match, Request, Secrets, Shown, short_hash};
use crate::store::{Charge, Outcome};

const MAX_TEXT_BYTES: usize = 1024;

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    domain: Cow<'a, str>,
    descriptors: Vec<Asked<'a>>,
    result: &'static str,
    rules: Vec<Charged>,
    #[serde(skip_serializing_if = "is_false")]
    allowlisted: bool,
    #[serde(skip_serializing_if = "is_false")]
    without_store: bool,
}

#[derive(Serialize)]
struct Asked<'a> {
    entries: Vec<Pair<'a>>,
    cost: u64,
    #[serde(skip_serializing_if = "is_false")]
    refund: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<OwnLimit>,
}

#[derive(Serialize)]
struct Pair<'a> {
    key: Cow<'a, str>,
    value: Cow<'a, str>,
}

#[derive(Serialize)]
struct OwnLimit {
    amount: u32,
    period_seconds: u64,
}

#[derive(Serialize)]
struct Charged {
    rule: Shown,
    domain: Shown,
    descriptor: usize,
    limit: u32,
    period_seconds: u64,
    remaining: u64,
    reset_seconds: u64,
    over: bool,
    shadow: bool,
}

impl Limiter {
    pub(super) fn log(
        &self,
        call: Call<'_>,
        decision: &Decision,
        plan: &Plan<'_>,
        outcomes: &[Outcome],
    ) {
        let Some(log) = &self.log else { return };
        let settled = || plan.charges.iter().zip(&plan.matches).zip(outcomes);
        let is_over_in_shadow =
            || settled().any(|((_, found), outcome)| outcome.over && found.rule.shadow);
        let result = match decision.denied {
            true => "denied",
            false if decision.is_shadowed || is_over_in_shadow() => "shadow_denied",
            false if log.wants_all => "allowed",
            false => return,
        };
        log.push(|| {
            let (request, secrets) = (call.request, &*self.admin.secrets);
            let line = Line {
                time: call.now.to_utc().to_rfc3339_opts(SecondsFormat::Millis, true),
                domain: text(request.domain[..].into()),
                descriptors: request
                    .descriptors
                    .iter()
                    .map(|one| Asked::new(request, one, secrets))
                    .collect(),
                result,
                rules: settled()
                    .map(|((charge, found), outcome)| Charged::new(charge, found, outcome, secrets))
                    .collect(),
                allowlisted: decision.is_allowlisted,
                without_store: decision.without_store,
            };
            // Only a map's keys or the writer can fail it.
            serde_json::to_vec(&line).unwrap_or_default()
        });
    }
}

impl<'a> Asked<'a> {
    fn new(request: &Request, descriptor: &'a Descriptor, secrets: &Secrets) -> Self {
        let pair = |entry| {
            let (key, value) = secrets.hide_entry(entry, &descriptor.entries);
            Pair { key: text(key), value: text(value) }
        };
        let (cost, refund) = match request.cost(descriptor) {
            Cost::Take(cost) => (cost, false),
            Cost::Look => (0, false),
            Cost::Refund(cost) => (cost, true),
        };
        let limit = descriptor
            .limit
            .map(|own| OwnLimit { amount: own.amount, period_seconds: own.period.millis() / 1000 });
        Self { entries: descriptor.entries.iter().map(pair).collect(), cost, refund, limit }
    }
}

impl Charged {
    fn new(charge: &Charge, found: &Match<'_>, outcome: &Outcome, secrets: &Secrets) -> Self {
        Self {
            rule: secrets.title(found.rule),
            domain: Shown::public(&**found.domain()),
            descriptor: found.descriptor,
            limit: charge.limit.amount,
            period_seconds: charge.limit.period.millis() / 1000,
            remaining: u64::from(charge.limit.capacity).saturating_sub(outcome.used),
            reset_seconds: outcome.reset_ms.div_ceil(1000),
            over: outcome.over,
            shadow: found.rule.shadow,
        }
    }
}

/// What is too long or not UTF-8 ends in a hash of the whole, so that a replay still tells callers apart.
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
