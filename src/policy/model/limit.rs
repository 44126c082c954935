//! How much is allowed, and how it is counted.

use std::fmt;
use std::time::Duration;

use crate::policy::{CallerLimit, Period, Timestamp, Unit};

/// How usage is counted over time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Algorithm {
    FixedWindow,
    SlidingWindow,
    TokenBucket,
    /// Each request holds a lease until it ends. The period means nothing.
    InFlight,
}

impl Algorithm {
    /// The algorithms that count over a period, which are those that a config can name.
    pub const ALL: [Self; 3] = [Self::FixedWindow, Self::SlidingWindow, Self::TokenBucket];

    pub fn name(self) -> &'static str {
        match self {
            Self::FixedWindow => "FIXED_WINDOW",
            Self::SlidingWindow => "SLIDING_WINDOW",
            Self::TokenBucket => "TOKEN_BUCKET",
            Self::InFlight => "IN_FLIGHT",
        }
    }

    /// The largest amount or burst that it counts exactly.
    pub fn max_amount(self) -> u64 {
        match self {
            Self::FixedWindow => 1_000_000_000_000_000,
            Self::SlidingWindow | Self::TokenBucket => u32::MAX.into(),
            Self::InFlight => Limit::MAX_LEASES,
        }
    }
}

/// An amount per period, and the way in which it is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub amount: u64,
    pub period: Period,
    pub algorithm: Algorithm,
    /// The most that can pass at once, which is the amount or a token bucket's burst.
    pub capacity: u64,
    /// Whether a cost above 1 is counted even if it does not fit. `None` uses the server's default.
    pub overdraft: Option<bool>,
    /// Whether a fixed window counts denied requests. `None` uses the server's default.
    pub count_denied: Option<bool>,
    /// How much each check holds until the real cost replaces it. With 0 it holds nothing.
    pub reserve: u32,
    /// After this a slot is free again, and a reservation is charged as it stands.
    pub lease_timeout_ms: u32,
    /// How long a counter goes on denying once it has denied a request. With 0 there is no ban.
    pub ban_seconds: u32,
}

impl Limit {
    /// The most leases that one counter has open. A request that needs another is denied.
    pub const MAX_LEASES: u64 = 100_000;
    pub const DEFAULT_LEASE_TIMEOUT_MS: u32 = 5 * 60 * 1000;

    pub fn new(amount: u64, period: impl Into<Period>, algorithm: Algorithm) -> Self {
        Self {
            amount,
            period: period.into(),
            algorithm,
            capacity: amount,
            overdraft: None,
            count_denied: None,
            reserve: 0,
            lease_timeout_ms: Self::DEFAULT_LEASE_TIMEOUT_MS,
            ban_seconds: 0,
        }
    }

    pub fn in_flight(amount: u64) -> Self {
        Self::new(amount, Unit::Second, Algorithm::InFlight)
    }

    pub fn is_in_flight(&self) -> bool {
        self.algorithm == Algorithm::InFlight
    }

    /// Whether requests take leases on it, which Envoy must end.
    pub fn has_leases(&self) -> bool {
        self.is_in_flight() || self.reserve > 0
    }

    /// Whether what was counted at that time still counts. A bucket's does for one period.
    pub fn still_counts(&self, counted_at: Timestamp, now: Timestamp) -> bool {
        match self.algorithm {
            Algorithm::FixedWindow => now.0 < self.period.window(counted_at).end,
            _ => now.0 < counted_at.0 + self.period.millis(),
        }
    }

    pub fn lease_timeout(&self) -> Duration {
        Duration::from_millis(self.lease_timeout_ms.into())
    }

    pub fn ban(&self) -> Option<Duration> {
        (self.ban_seconds > 0).then(|| Duration::from_secs(self.ban_seconds.into()))
    }

    /// Says only how much is allowed: `5 per minute` or `5 in flight`.
    pub fn allowance(&self) -> String {
        match self.algorithm {
            Algorithm::InFlight => format!("{} in flight", self.amount),
            _ => format!("{} per {}", self.amount, self.period),
        }
    }

    /// Says how much is allowed and how it is counted. Labels of metrics are made of this, so it
    /// leaves out what can be added to a limit without changing its counter.
    pub fn counting(&self) -> String {
        match self.algorithm {
            Algorithm::FixedWindow | Algorithm::InFlight => self.allowance(),
            Algorithm::SlidingWindow => format!("{}, sliding", self.allowance()),
            Algorithm::TokenBucket => format!("{}, burst {}", self.allowance(), self.capacity),
        }
    }

    /// Describes a limit in words. `None` is unlimited.
    pub fn describe(limit: Option<Self>) -> String {
        limit.map_or("unlimited".into(), |limit| limit.to_string())
    }

    /// Applies a caller's override to a rule's limit. The rule's way of counting is kept. A caller
    /// can send only a rate, so a limit on requests in flight stays as it is.
    pub fn with_caller_limit(configured: Option<Self>, by: CallerLimit) -> Self {
        let (amount, period) = (by.amount.into(), by.period);
        match configured {
            None => Self::new(amount, period, Algorithm::FixedWindow),
            Some(limit) if limit.is_in_flight() => limit,
            Some(limit) => Self { amount, period, capacity: amount, ..limit },
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.counting())?;
        if self.reserve > 0 {
            write!(f, ", reserving {}", self.reserve)?;
        }
        if let Some(ban) = self.ban() {
            write!(f, ", then a ban of {}", humantime::format_duration(ban))?;
        }
        Ok(())
    }
}
