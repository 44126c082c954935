//! Times, limits and entries as a person says them.

use std::time::Duration;

use crate::policy::parse_duration;
use chrono::{DateTime, Utc};

const UNITS: [(&str, u64); 4] = [("day", 86_400), ("hour", 3_600), ("minute", 60), ("second", 1)];

pub fn plural(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn exactly(mut seconds: u64) -> String {
    let parts = UNITS.into_iter().filter_map(|(unit, length)| {
        let count = seconds / length;
        seconds %= length;
        (count > 0).then(|| plural(count, unit))
    });
    parts.reduce(|all, part| all + " " + &part).unwrap_or("0 seconds".into())
}

/// Rounds a long time to minutes or hours.
pub fn roughly(seconds: u64) -> String {
    let step = match seconds {
        0..600 => 1,
        600..86_400 => 60,
        _ => 3_600,
    };
    exactly(seconds.saturating_add(step / 2) / step * step)
}

pub fn time_left(until: DateTime<Utc>) -> String {
    roughly((until - now()).num_seconds().try_into().unwrap_or(0))
}

pub fn ago(then: DateTime<Utc>) -> String {
    roughly((now() - then).num_seconds().try_into().unwrap_or(0)) + " ago"
}

pub fn now() -> DateTime<Utc> {
    std::time::SystemTime::now().into()
}

/// Gives `5 per hour`, or `5 per 2 minutes`.
pub fn rate(amount: u64, period_seconds: u64) -> String {
    match UNITS.iter().find(|(_, length)| *length == period_seconds) {
        Some((unit, _)) => format!("{amount} per {unit}"),
        None => format!("{amount} per {}", exactly(period_seconds)),
    }
}

/// Gives `5 per hour` or `5 in flight`, from the fields of the server's answer.
pub fn allowance(amount: u64, period: &str, is_in_flight: bool) -> String {
    if is_in_flight { format!("{amount} in flight") } else { format!("{amount} per {period}") }
}

/// Writes entries as they are typed. A value that could pass for more than one is quoted.
pub fn entries(entries: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    let pairs = entries.into_iter().map(|(key, value)| match (key.as_ref(), value.as_ref()) {
        (key, value) if value.contains([' ', '"']) => format!("{key}={value:?}"),
        (key, value) => format!("{key}={value}"),
    });
    pairs.collect::<Vec<_>>().join(" ")
}

/// A flag's length of time, in whole seconds.
pub fn parse_seconds(text: &str) -> Result<u32, String> {
    let time: Duration = parse_duration(text).map_err(|error| error.to_string())?;
    match u32::try_from(time.as_secs()) {
        Ok(seconds @ 1..) if time.subsec_nanos() == 0 => Ok(seconds),
        Ok(_) => Err("it must be a whole number of seconds, above zero".into()),
        Err(_) => Err("it is too long".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_rounded_and_periods_are_not() {
        assert_eq!(
            [0, 61, 3_599, 5_400, 90_100].map(roughly),
            ["0 seconds", "1 minute 1 second", "1 hour", "1 hour 30 minutes", "1 day 1 hour"]
        );
        assert!(roughly(u64::MAX).contains("days"));
        assert_eq!([rate(5, 60), rate(5, 3_601)], ["5 per minute", "5 per 1 hour 1 second"]);
    }
}
