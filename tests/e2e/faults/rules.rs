//! The limits that the workloads call and the checks know.

use std::fmt;

use serde_json::json;

/// Every counter's key holds this, which lets the relay tell a decision from other commands.
pub const DOMAIN: &str = "faulty";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    FixedWindow,
    SlidingWindow,
    TokenBucket,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    /// The descriptor's key.
    pub key: &'static str,
    pub algorithm: Algorithm,
    pub amount: u64,
    pub period_seconds: u64,
    /// This is a bucket's burst, and the amount for the other algorithms.
    pub capacity: u64,
}

/// The workload keeps these exhausted. The short ones free up several times in a run, and the long
/// ones only when the store's clock jumps.
pub const TIGHT: [Rule; 6] = [
    Rule::window("fixed_short", Algorithm::FixedWindow, 3, 2),
    Rule::window("fixed_long", Algorithm::FixedWindow, 4, 12),
    Rule::window("sliding_short", Algorithm::SlidingWindow, 3, 2),
    Rule::window("sliding_long", Algorithm::SlidingWindow, 4, 12),
    Rule::bucket("bucket_short", 2, 1, 2),
    Rule::bucket("bucket_long", 30, 60, 7),
];

/// These never deny and give nothing back during a run, so they show all that was counted.
pub const LEDGERS: [Rule; 3] = [
    Rule::window("fixed_ledger", Algorithm::FixedWindow, 100_000, 86_400),
    Rule::window("sliding_ledger", Algorithm::SlidingWindow, 100_000, 86_400),
    Rule::bucket("bucket_ledger", 1, 86_400, 100_000),
];

/// Each call to a ledger costs another power of this, so each digit of the total says how often
/// one call was counted.
pub const LEDGER_BASE: u64 = 8;

/// This denies only those whom an override blocks.
pub const BLOCKABLE: Rule = Rule::window("account", Algorithm::FixedWindow, 100_000, 60);

/// The workload keeps these slots of requests in flight nearly full.
pub const SLOTS: &str = "slots";
pub const SLOT_COUNT: usize = 3;
pub const LEASE_TIMEOUT_MS: u64 = 5000;

impl Rule {
    const fn window(key: &'static str, algorithm: Algorithm, amount: u64, seconds: u64) -> Self {
        Self { key, algorithm, amount, period_seconds: seconds, capacity: amount }
    }

    const fn bucket(key: &'static str, amount: u64, seconds: u64, burst: u64) -> Self {
        Self { capacity: burst, ..Self::window(key, Algorithm::TokenBucket, amount, seconds) }
    }

    pub fn period_ms(&self) -> u64 {
        self.period_seconds * 1000
    }
}

/// One identity under one rule. It prints as its descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Counter {
    pub rule: Rule,
    pub identity: u64,
}

impl fmt::Display for Counter {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}={}", self.rule.key, self.identity)
    }
}

pub fn config() -> String {
    let mut descriptors = Vec::new();
    for rule in TIGHT.iter().chain(&LEDGERS).chain([&BLOCKABLE]) {
        let mut limit = json!({
            "unit": "second",
            "unit_multiplier": rule.period_seconds,
            "requests_per_unit": rule.amount,
        });
        match rule.algorithm {
            Algorithm::FixedWindow => {}
            Algorithm::SlidingWindow => limit["algorithm"] = json!("sliding_window"),
            Algorithm::TokenBucket => {
                limit["algorithm"] = json!("token_bucket");
                limit["burst"] = json!(rule.capacity);
            }
        }
        descriptors.push(json!({"key": rule.key, "rate_limit": limit}));
    }
    let slots = json!({"in_flight": SLOT_COUNT, "lease_timeout": format!("{LEASE_TIMEOUT_MS}ms")});
    descriptors.push(json!({"key": SLOTS, "rate_limit": slots}));
    json!({"domain": DOMAIN, "descriptors": descriptors}).to_string()
}
