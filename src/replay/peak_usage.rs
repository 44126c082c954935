//! Measures how much each identity asked for in a period, whether or not it was allowed.

use super::counters::Counters;
use super::report::{Band, Usage};
use super::sample::Sample;
use super::tally::identity;
use crate::policy::{Algorithm, Cost, Limit, Match, Timestamp};
use crate::store::{Charge, Key};

/// Counts as the rules do, but in separate counters that have no limit.
pub struct PeakMeter {
    pub counters: Counters,
    /// The peaks of each rule, at the index of its tally.
    rules: Vec<Peaks>,
}

#[derive(Default)]
struct Peaks {
    identities: Sample,
    highest: u64,
    has_checks: bool,
}

impl PeakMeter {
    pub fn new(max_counters: usize) -> Self {
        Self { counters: Counters::new(max_counters), rules: Vec::new() }
    }

    pub fn add(&mut self, tally_index: usize, found: &Match<'_>, cost: Cost, now: Timestamp) {
        let Some(limit) = found.limit else { return };
        if self.rules.len() <= tally_index {
            self.rules.resize_with(tally_index + 1, Peaks::default);
        }
        // A bucket whose amount and burst are the most in any period never runs dry.
        let algorithm = match limit.algorithm {
            Algorithm::TokenBucket => Algorithm::SlidingWindow,
            window => window,
        };
        let unlimited = Limit::new(algorithm.max_amount(), limit.period, algorithm);
        // The index is used as the domain, since two rules may otherwise share a counter.
        let key = Key::new(
            itoa::Buffer::new().format(tally_index),
            found.rule,
            found.target.entries,
            unlimited,
            now,
        );
        let identity = identity(&key);
        let peaks = &mut self.rules[tally_index];
        let used =
            self.counters.at(now).charge(&[Charge::observing(key, unlimited, cost)], now)[0].used;
        peaks.identities.raise(identity, used);
        peaks.highest = peaks.highest.max(used);
        peaks.has_checks |= cost == Cost::Check;
    }

    /// Returns the distribution of a rule's peaks. `limit` is the rule's configured limit.
    pub fn usage(&self, tally_index: usize, limit: Option<Limit>) -> Option<Usage> {
        let peaks = self.rules.get(tally_index)?;
        let sorted = peaks.identities.sorted();
        let percentile = |thousandths: usize| {
            sorted.get((sorted.len() * thousandths).div_ceil(1000).checked_sub(1)?).copied()
        };
        Some(Usage {
            identities: peaks.identities.estimate(),
            p50: percentile(500)?,
            p99: percentile(990)?,
            p999: percentile(999)?,
            max: peaks.highest,
            // A check is denied as soon as nothing remains, so it needs one more.
            suggested: (percentile(999)? + u64::from(peaks.has_checks)).max(1),
            approximate: !peaks.identities.is_complete(),
            bands: bands(&sorted, peaks.identities.weight(), limit),
        })
    }
}

/// Each band is about a quarter wider than the last, to suit a logarithmic axis. None straddles the limit.
fn bands(mut sorted: &[u64], weight: u64, limit: Option<Limit>) -> Vec<Band> {
    let mut bands = Vec::new();
    let mut from = 0;
    while !sorted.is_empty() {
        let edge = limit.map(|limit| u64::from(limit.amount)).filter(|amount| *amount >= from);
        let to = (from + from / 4).max(1).min(edge.unwrap_or(u64::MAX));
        let count = sorted.partition_point(|peak| *peak <= to);
        if count > 0 {
            bands.push(Band { from, to, identities: count as u64 * weight });
        }
        sorted = &sorted[count..];
        from = to + 1;
    }
    bands
}
