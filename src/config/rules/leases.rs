//! Reads the fields of a limit that are about leases and bans.

use std::time::Duration;

use crate::config::diagnostics::message;
use crate::config::fields::{Context, Fields, Result};
use crate::config::yaml::YamlNode;
use crate::policy::{Limit, parse_duration};

const DAY: Duration = Duration::from_secs(86_400);
const MAX_LEASE_DAYS: u32 = 7;
const MAX_BAN_DAYS: u32 = 3650;

pub const FIELDS: &[&str] = &["inFlight", "reserve", "leaseTimeout", "banFor"];

/// Reads `inFlight`. `rate_fields` are the fields with which this format describes a rate.
pub fn read_in_flight<'a>(
    node: &'a YamlNode,
    fields: Fields<'a>,
    rate_fields: &[&str],
) -> Result<'a, Limit> {
    if let Some(other) = rate_fields.iter().chain(&["reserve"]).find_map(|name| fields.get(name)) {
        return Err(other.problem(
            "it belongs to a rate, and this limit has `inFlight`; to have both, give two limits",
        ));
    }
    Ok(Limit::in_flight(node.amount(Limit::MAX_LEASES)?))
}

/// Returns what `--reserve` gives this limit. Amounts that are only held can cause a denial, so a flag
/// must not add them to a limit whose denials start a ban.
pub fn default_reserve(fields: Fields<'_>, context: &Context<'_>) -> u32 {
    if fields.get("banFor").is_some() { 0 } else { context.defaults.reserve }
}

/// Adds `reserve`, `leaseTimeout` and `banFor` to the limit.
pub fn read<'a>(
    fields: Fields<'a>,
    mut limit: Limit,
    context: &mut Context<'a>,
) -> Result<'a, Limit> {
    if let Some(node) = fields.get("reserve") {
        limit.reserve = node.count()?;
        if limit.reserve > 0 && limit.overdraft == Some(false) {
            return Err(node.problem(
                "a reservation is for a cost that comes afterwards, so it needs `overdraft`",
            ));
        }
    }
    if let Some(node) = fields.get("leaseTimeout") {
        limit.lease_timeout_ms = duration(node, MAX_LEASE_DAYS)?.as_micros().div_ceil(1000) as u32;
        if !limit.has_leases() {
            context.warn(node.problem("it has no effect without `inFlight` or `reserve`"));
        }
    }
    if let Some(node) = fields.get("banFor") {
        limit.ban_seconds = duration(node, MAX_BAN_DAYS)?.as_millis().div_ceil(1000) as u32;
    }
    Ok(limit)
}

pub fn duration(node: &YamlNode, most_days: u32) -> Result<'_, Duration> {
    let text = node.text().unwrap_or_default().trim();
    let has_bare_m = text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M");
    match parse_duration(text).ok() {
        Some(_) if has_bare_m => {
            Err(node.problem("`M` may mean minutes or months; write `m` or `months`"))
        }
        None => Err(node.expected("a duration with a unit, such as 30s, 5m or 1h")),
        Some(time) if time < Duration::from_millis(1) => Err(node.problem("must be at least 1ms")),
        Some(time) if time > DAY * most_days => {
            Err(node.problem(message!("it can be at most {} days", most_days)))
        }
        Some(time) => Ok(time),
    }
}
