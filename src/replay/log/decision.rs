//! Parses Weir's decision log, which holds descriptors and so needs no actions.

use std::borrow::Cow;

use bytes::Bytes;
use serde::Deserialize;

use super::{Body, Call, Format, Line, SkipReason};
use crate::policy::{CallerLimit, Descriptor, Entry, Period, Request, Unit};

#[derive(Deserialize)]
struct LoggedCall<'a> {
    time: &'a str,
    #[serde(borrow)]
    domain: Cow<'a, str>,
    descriptors: Vec<LoggedDescriptor<'a>>,
    result: Option<&'a str>,
    #[serde(default)]
    allowlisted: bool,
    lease: Option<String>,
}

#[derive(Deserialize)]
struct LoggedDescriptor<'a> {
    #[serde(borrow)]
    entries: Vec<LoggedEntry<'a>>,
    cost: Option<u64>,
    #[serde(default)]
    cost_unstated: bool,
    #[serde(default)]
    refund: bool,
    limit: Option<LoggedLimit>,
    #[serde(default)]
    ends: Vec<String>,
}

#[derive(Deserialize)]
struct LoggedEntry<'a> {
    #[serde(borrow)]
    key: Cow<'a, str>,
    #[serde(borrow)]
    value: Cow<'a, str>,
}

#[derive(Deserialize)]
struct LoggedLimit {
    amount: u32,
    period_seconds: u64,
}

pub fn read(text: &str) -> Result<Line<'_>, SkipReason> {
    let call: LoggedCall = serde_json::from_str(text)
        .map_err(|_| "it has descriptors, but is no line of a decision log")?;
    let longest = call.descriptors.iter().map(|descriptor| descriptor.entries.len()).max();
    let has_valid_size =
        longest.is_some_and(|longest| Request::check_size(call.descriptors.len(), longest).is_ok());
    if !has_valid_size || call.domain.is_empty() {
        return Err("Weir would refuse this call");
    }
    let mut request = Request::new(&call.domain, []);
    for mut logged in call.descriptors {
        // A call on the allowlist counts nothing, whatever the config, but it still ends leases.
        if call.allowlisted {
            if logged.ends.is_empty() {
                continue;
            }
            logged.entries.clear();
        }
        let entries = logged.entries.iter().map(|pair| Entry::new(&*pair.key, &*pair.value));
        request.descriptors.push(Descriptor {
            entries: entries.collect(),
            limit: logged.limit.and_then(LoggedLimit::resolve),
            hits_addend: logged.cost.filter(|_| !logged.cost_unstated),
            is_negative_hits: logged.refund,
            lease_ids: logged.ends.into_iter().map(Bytes::from).collect(),
        });
    }
    let lease = call.lease.map(Bytes::from);
    let was_allowed = !matches!(call.result, Some("denied" | "shadow_denied"));
    Line::new(Format::Decisions, call.time, Body::Call(Call { request, was_allowed, lease }))
}

impl LoggedLimit {
    /// The log gives a calendar unit as its nominal length, so the largest unit that fits is meant.
    fn resolve(self) -> Option<CallerLimit> {
        let period = Unit::ALL.into_iter().rev().find_map(|unit| {
            let seconds = Period::from(unit).millis() / 1000;
            let count = self
                .period_seconds
                .is_multiple_of(seconds)
                .then_some(self.period_seconds / seconds)?;
            Period::new(unit, count.try_into().ok()?)
        })?;
        Some(CallerLimit { amount: self.amount, period })
    }
}
