//! Parses the forms in which logs write a time.

use chrono::{DateTime, NaiveDate, NaiveDateTime};

use crate::policy::Timestamp;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
/// Times must be before the year 2100, because the memory store keeps seconds in 32 bits.
const LATEST_MS: u64 = 4_102_444_800_000;

/// Returns the time, and whether the text has a zone.
pub fn parse(text: &str) -> Option<(Timestamp, bool)> {
    let (millis, has_zone) = match text.as_bytes() {
        [_, _, b'/', ..] => (common(text)?, true),
        [_, _, _, _, b'-', ..] => iso(text)?,
        _ => (unix(text)?, true),
    };
    let millis = u64::try_from(millis).ok().filter(|millis| *millis < LATEST_MS)?;
    Some((Timestamp(millis), has_zone))
}

/// Whether a time that can be parsed has a fraction, or counts in a unit below the second.
pub fn is_precise(text: &str) -> bool {
    text.contains('.') || text.len() > 10 && super::is_number(text)
}

fn iso(text: &str) -> Option<(i64, bool)> {
    if let Ok(time) = DateTime::parse_from_rfc3339(text).or_else(|_| text.parse()) {
        return Some((time.timestamp_millis(), true));
    }
    let time: NaiveDateTime = text.replacen(' ', "T", 1).parse().ok()?;
    Some((time.and_utc().timestamp_millis(), false))
}

/// Parses `21/Dec/2026:04:00:00 +0100` by position, since a format string would take a tenth of a
/// replay's time.
fn common(text: &str) -> Option<i64> {
    let number = |from: usize, to: usize| text.get(from..to)?.parse::<u32>().ok();
    let name = text.get(3..6)?;
    let month = MONTHS.iter().position(|month| month.eq_ignore_ascii_case(name))? as u32 + 1;
    let date = NaiveDate::from_ymd_opt(number(7, 11)? as i32, month, number(0, 2)?)?;
    let local = date.and_hms_opt(number(12, 14)?, number(15, 17)?, number(18, 20)?.min(59))?;
    let offset = i64::from(number(22, 24)? * 60 + number(24, 26)?) * 60_000;
    match text.get(20..22).filter(|_| text.len() == 26)? {
        " +" => Some(local.and_utc().timestamp_millis() - offset),
        " -" => Some(local.and_utc().timestamp_millis() + offset),
        _ => None,
    }
}

/// Parses Unix seconds, milliseconds, microseconds or nanoseconds. Only one of those gives a time
/// in this century.
fn unix(text: &str) -> Option<i64> {
    let number: f64 = text.parse().ok()?;
    let candidates = [number * 1e3, number, number / 1e3, number / 1e6];
    // The nudge keeps a decimal fraction from falling just short of its millisecond.
    let millis = candidates.into_iter().find(|millis| (9e11..LATEST_MS as f64).contains(millis))?;
    Some((millis + 0.0005) as i64)
}
