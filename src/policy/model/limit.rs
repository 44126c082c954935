//! How much is allowed, and how it is counted.

use std::fmt;

use crate::policy::{CallerLimit, Period};

/// How usage is counted over time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Algorithm {
    FixedWindow,
    SlidingWindow,
    TokenBucket,
}

impl Algorithm {
    pub const ALL: [Self; 3] = [Self::FixedWindow, Self::SlidingWindow, Self::TokenBucket];

    pub fn name(self) -> &'static str {
        match self {
            Self::FixedWindow => "FIXED_WINDOW",
            Self::SlidingWindow => "SLIDING_WINDOW",
            Self::TokenBucket => "TOKEN_BUCKET",
        }
    }
}

/// An amount per period, and the way in which it is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub amount: u32,
    pub period: Period,
    pub algorithm: Algorithm,
    /// The most that can pass at once, which is the amount or a token bucket's burst.
    pub capacity: u32,
    /// Whether a cost above 1 is counted even if it does not fit. `None` uses the server's default.
    pub overdraft: Option<bool>,
    /// Whether a fixed window counts denied requests. `None` uses the server's default.
    pub count_denied: Option<bool>,
}

impl Limit {
    pub fn new(amount: u32, period: impl Into<Period>, algorithm: Algorithm) -> Self {
        Self {
            amount,
            period: period.into(),
            algorithm,
            capacity: amount,
            overdraft: None,
            count_denied: None,
        }
    }

    /// Describes a limit in words. `None` is unlimited.
    pub fn describe(limit: Option<Self>) -> String {
        limit.map_or("unlimited".into(), |limit| limit.to_string())
    }

    /// Applies a caller's override to a rule's limit. The rule's way of counting is kept.
    pub fn with_caller_limit(configured: Option<Self>, by: CallerLimit) -> Self {
        let requested = Self::new(by.amount, by.period, Algorithm::FixedWindow);
        let Some(Self { algorithm, overdraft, count_denied, .. }) = configured else {
            return requested;
        };
        Self { algorithm, overdraft, count_denied, ..requested }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} per {}", self.amount, self.period)?;
        match self.algorithm {
            Algorithm::FixedWindow => Ok(()),
            Algorithm::SlidingWindow => write!(f, ", sliding"),
            Algorithm::TokenBucket => write!(f, ", burst {}", self.capacity),
        }
    }
}
