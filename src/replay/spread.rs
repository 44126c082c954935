//! How much each identity asked for in a period, whether it got it or not.

use super::engine::Counters;
use super::report::{Band, Usage};
use super::sample::Sample;
use super::tally::identity;
use crate::policy::{Algorithm, Cost, Limit, Match, Timestamp};
use crate::store::{Charge, Key};

/// Counts as the rules do, in counters of its own that have no limit.
pub struct Meter {
    pub counters: Counters,
    /// By the place of the rule's tally.
    rules: Vec<Peaks>,
}

#[derive(Default)]
struct Peaks {
    identities: Sample,
    highest: u64,
    has_looks: bool,
}

impl Meter {
    pub fn new(max_counters: usize) -> Self {
        Self { counters: Counters::new(max_counters), rules: Vec::new() }
    }

    pub fn add(&mut self, place: usize, found: &Match<'_>, cost: Cost, now: Timestamp) {
        let Some(limit) = found.limit else { return };
        if self.rules.len() <= place {
            self.rules.resize_with(place + 1, Peaks::default);
        }
        // A bucket whose amount and burst are the most in any period never runs dry.
        let algorithm = match limit.algorithm {
            Algorithm::TokenBucket => Algorithm::SlidingWindow,
            window => window,
        };
        let endless = Limit::new(u32::MAX, limit.period, algorithm);
        // The place stands for the domain, since two rules may share a counter.
        let key = Key::new(
            itoa::Buffer::new().format(place),
            found.rule,
            found.target.entries,
            endless,
            now,
        );
        let (identity, peaks) = (identity(&key), &mut self.rules[place]);
        let used =
            self.counters.at(now).charge(&[Charge::observing(key, endless, cost)], now)[0].used;
        peaks.identities.raise(identity, used);
        peaks.highest = peaks.highest.max(used);
        peaks.has_looks |= cost == Cost::Look;
    }

    /// `limit` is the rule's own.
    pub fn usage(&self, place: usize, limit: Option<Limit>) -> Option<Usage> {
        let peaks = self.rules.get(place)?;
        let sorted = peaks.identities.sorted();
        let at = |thousandths: usize| {
            sorted.get((sorted.len() * thousandths).div_ceil(1000).checked_sub(1)?).copied()
        };
        Some(Usage {
            identities: peaks.identities.estimate(),
            p50: at(500)?,
            p99: at(990)?,
            p999: at(999)?,
            max: peaks.highest,
            // A look is denied as soon as nothing is left.
            suggested: (at(999)? + u64::from(peaks.has_looks)).max(1),
            approximate: !peaks.identities.is_whole(),
            bands: bands(&sorted, peaks.identities.weight(), limit),
        })
    }
}

/// Each band is about a quarter wider than the last, to suit a logarithmic axis. None straddles the limit.
fn bands(mut sorted: &[u64], weight: u64, limit: Option<Limit>) -> Vec<Band> {
    let (mut bands, mut from) = (Vec::new(), 0);
    while !sorted.is_empty() {
        let edge = limit.map(|limit| u64::from(limit.amount)).filter(|amount| *amount >= from);
        let to = (from + from / 4).max(1).min(edge.unwrap_or(u64::MAX));
        let count = sorted.partition_point(|peak| *peak <= to);
        bands.extend((count > 0).then_some(Band { from, to, identities: count as u64 * weight }));
        (sorted, from) = (&sorted[count..], to + 1);
    }
    bands
}
