//! The headers that tell an end user, or the upstream service, where a limit stands.

use std::collections::BTreeMap;

use super::status::CounterStatus;
use crate::limiter::LimitResult;
use crate::policy::Period;

/// Which rate limit headers go on the response to the end user.
#[derive(Clone, Debug, Default)]
pub enum ResponseHeaders {
    #[default]
    Off,
    /// These are envoyproxy/ratelimit's three, with the reset in seconds from now.
    Named(HeaderNames),
    /// These have the reset as a Unix time. A denial also gets `Retry-After` and a JSON body.
    XRateLimit,
}

/// The names of the three headers that envoyproxy/ratelimit sends.
#[derive(Clone, Debug)]
pub struct HeaderNames {
    pub limit: String,
    pub remaining: String,
    pub reset: String,
}

impl HeaderNames {
    pub(super) fn headers(&self, usage: Option<&CounterStatus>) -> Vec<(String, String)> {
        let Some(usage) = usage else { return Vec::new() };
        vec![
            (self.limit.clone(), usage.limit.amount.to_string()),
            (self.remaining.clone(), usage.remaining.to_string()),
            (self.reset.clone(), usage.reset_seconds().to_string()),
        ]
    }
}

/// Gives envoyproxy/ratelimit's pair of headers for each period, shortest first. Of several limits
/// with one period, the one with least remaining is shown. A limit in shadow mode is left out.
pub fn for_each_unit(counts: &[LimitResult<'_>]) -> Vec<(String, String)> {
    let mut tightest = BTreeMap::new();
    for count in counts.iter().filter(|count| !count.found.rule.shadow) {
        let limit = count.charge.limit;
        if limit.is_in_flight() {
            continue;
        }
        let values = (count.remaining(), limit.amount);
        let shown = tightest.entry((limit.period.millis(), suffix(limit.period))).or_insert(values);
        *shown = values.min(*shown);
    }
    let mut headers = Vec::new();
    for ((_, suffix), (remaining, amount)) in tightest {
        headers.push((format!("RateLimit-Limit-{suffix}"), amount.to_string()));
        headers.push((format!("RateLimit-Remaining-{suffix}"), remaining.to_string()));
    }
    headers
}

/// The suffix is `Hours` for one hour, and `5Hours` for five.
fn suffix(period: Period) -> String {
    let (initial, rest) = period.unit().name().split_at(1);
    let unit = format!("{initial}{}s", rest.to_lowercase());
    match period.multiplier() {
        1 => unit,
        multiplier => format!("{multiplier}{unit}"),
    }
}
