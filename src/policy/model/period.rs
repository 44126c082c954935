//! Time, and the windows that it is cut into.

use std::fmt;
use std::num::NonZeroU32;
use std::ops::Range;
use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, Utc};

const DAY_MS: u64 = 86_400_000;

/// Milliseconds since the Unix epoch. Code that counts is given a timestamp and never reads a
/// clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub fn now() -> Self {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(since_epoch.as_millis() as u64)
    }

    pub fn to_utc(self) -> DateTime<Utc> {
        DateTime::from_timestamp_millis(self.0 as i64).unwrap_or_default()
    }

    #[cfg(test)]
    pub fn parse(rfc3339: &str) -> Self {
        Self(DateTime::parse_from_rfc3339(rfc3339).unwrap().timestamp_millis() as u64)
    }
}

/// A unit of time, numbered as in Envoy's API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unit {
    Second = 1,
    Minute = 2,
    Hour = 3,
    Day = 4,
    Month = 5,
    Year = 6,
    Week = 7,
}

impl Unit {
    pub const ALL: [Self; 7] =
        [Self::Second, Self::Minute, Self::Hour, Self::Day, Self::Week, Self::Month, Self::Year];

    pub fn from_number(number: i32) -> Option<Self> {
        Self::ALL.into_iter().find(|unit| *unit as i32 == number)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Second => "SECOND",
            Self::Minute => "MINUTE",
            Self::Hour => "HOUR",
            Self::Day => "DAY",
            Self::Week => "WEEK",
            Self::Month => "MONTH",
            Self::Year => "YEAR",
        }
    }

    fn millis(self) -> u64 {
        match self {
            Self::Second => 1_000,
            Self::Minute => 60_000,
            Self::Hour => 3_600_000,
            Self::Day => DAY_MS,
            Self::Week => 7 * DAY_MS,
            Self::Month => 30 * DAY_MS,
            Self::Year => 365 * DAY_MS,
        }
    }
}

/// A whole number of units, which lasts at most [`Period::MAX_YEARS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Period {
    unit: Unit,
    multiplier: NonZeroU32,
}

impl Period {
    pub const MAX_YEARS: u64 = 100;

    pub fn new(unit: Unit, multiplier: u32) -> Option<Self> {
        let multiplier = NonZeroU32::new(multiplier)?;
        let millis = unit.millis().checked_mul(multiplier.get().into())?;
        (millis <= Self::MAX_YEARS * Unit::Year.millis()).then_some(Self { unit, multiplier })
    }

    pub fn unit(self) -> Unit {
        self.unit
    }

    pub fn multiplier(self) -> u32 {
        self.multiplier.get()
    }

    /// Returns the nominal length, in which a month is 30 days and a year is 365.
    pub fn millis(self) -> u64 {
        self.unit.millis() * u64::from(self.multiplier())
    }

    /// Returns a form that is equal for periods with the same windows, such as 60 seconds and a
    /// minute.
    pub fn canonical(self) -> (u64, &'static str) {
        let count = u64::from(self.multiplier());
        match self.unit {
            Unit::Week => (count, "w"),
            Unit::Month => (count, "mo"),
            Unit::Year => (count, "y"),
            _ => (self.millis() / 1000, "s"),
        }
    }

    /// Returns the fixed window that contains `now`, in Unix milliseconds.
    pub fn window(self, now: Timestamp) -> Range<u64> {
        let count = i64::from(self.multiplier());
        // The epoch fell on a Thursday, three days into its week.
        let offset = match self.unit {
            Unit::Month => return calendar_window(now, count),
            Unit::Year => return calendar_window(now, count * 12),
            Unit::Week => 3 * DAY_MS,
            _ => 0,
        };
        let length = self.millis();
        let elapsed = (now.0 + offset) % length;
        now.0.saturating_sub(elapsed)..now.0 + length - elapsed
    }
}

fn calendar_window(now: Timestamp, months: i64) -> Range<u64> {
    let date = now.to_utc();
    let month = i64::from(date.year() - 1970) * 12 + i64::from(date.month0());
    let start_of = |month: i64| {
        NaiveDate::from_ymd_opt(1970 + (month / 12) as i32, (month % 12) as u32 + 1, 1)
            .map_or(u64::MAX, |day| {
                day.and_time(NaiveTime::MIN).and_utc().timestamp_millis() as u64
            })
    };
    let first = month - month % months;
    start_of(first)..start_of(first + months)
}

impl From<Unit> for Period {
    fn from(unit: Unit) -> Self {
        Self { unit, multiplier: NonZeroU32::MIN }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = self.unit.name().to_lowercase();
        match self.multiplier() {
            1 => write!(f, "{unit}"),
            count => write!(f, "{count} {unit}s"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_align_to_utc_and_the_calendar() {
        let now = Timestamp::parse("2028-02-29T13:47:21.500Z");
        for (unit, multiplier, start, end) in [
            (Unit::Second, 1, "2028-02-29T13:47:21Z", "2028-02-29T13:47:22Z"),
            (Unit::Minute, 1, "2028-02-29T13:47:00Z", "2028-02-29T13:48:00Z"),
            (Unit::Minute, 2, "2028-02-29T13:46:00Z", "2028-02-29T13:48:00Z"),
            (Unit::Hour, 1, "2028-02-29T13:00:00Z", "2028-02-29T14:00:00Z"),
            (Unit::Day, 1, "2028-02-29T00:00:00Z", "2028-03-01T00:00:00Z"),
            (Unit::Week, 1, "2028-02-28T00:00:00Z", "2028-03-06T00:00:00Z"),
            (Unit::Month, 1, "2028-02-01T00:00:00Z", "2028-03-01T00:00:00Z"),
            (Unit::Month, 3, "2028-01-01T00:00:00Z", "2028-04-01T00:00:00Z"),
            (Unit::Year, 1, "2028-01-01T00:00:00Z", "2029-01-01T00:00:00Z"),
        ] {
            let period = Period::new(unit, multiplier).unwrap();
            let window = period.window(now);
            assert_eq!(window, Timestamp::parse(start).0..Timestamp::parse(end).0, "{period}");
            assert_eq!(period.window(Timestamp(window.end - 1)), window);
            assert_eq!(period.window(Timestamp(window.end)).start, window.end);
        }
    }

    #[test]
    fn a_period_is_neither_empty_nor_endless() {
        assert_eq!(Period::new(Unit::Second, 0), None);
        assert_eq!(Period::new(Unit::Year, 101), None);
        assert_eq!(Period::new(Unit::Year, u32::MAX), None);
    }
}
