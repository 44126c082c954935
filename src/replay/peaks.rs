//! One rule's peaks of use, and what other amounts would have denied.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::report::{Band, Candidate, Heavy, Usage};
use super::sample::Sample;
use crate::policy::{Algorithm, Limit, SafeText};

const MAX_HEAVIEST: usize = 10;

#[derive(Default)]
pub struct Peaks {
    identities: Sample,
    highest: u64,
    /// The identities with the highest peaks, each with its hash.
    heaviest: Vec<(u64, Heavy)>,
    /// How many requests needed each amount in order to pass. The amounts are rounded, so they are few.
    needs: BTreeMap<u64, u64>,
    pub has_checks: bool,
    pub has_costs: bool,
}

impl Peaks {
    /// Makes the identity's peak at least this. `name` says who that is, if it can be told.
    pub fn raise(&mut self, identity: u64, peak: u64, name: impl FnOnce() -> Option<SafeText>) {
        self.identities.raise(identity, peak);
        self.highest = self.highest.max(peak);
        if self.heaviest.get(MAX_HEAVIEST - 1).is_some_and(|(_, least)| least.peak >= peak) {
            return;
        }
        if let Some((_, heavy)) = self.heaviest.iter_mut().find(|(known, _)| *known == identity) {
            heavy.peak = heavy.peak.max(peak);
        } else if let Some(name) = name() {
            self.heaviest.push((identity, Heavy { identity: name, peak }));
        }
        self.heaviest.sort_by_key(|(_, heavy)| Reverse(heavy.peak));
        self.heaviest.truncate(MAX_HEAVIEST);
    }

    /// Records a request that any amount below `needed` would deny. `configured` is the rule's amount.
    pub fn add_request(&mut self, needed: u64, configured: u64) {
        let rounded =
            if needed <= configured { round_up(needed).min(configured) } else { round_up(needed) };
        *self.needs.entry(rounded).or_default() += 1;
    }

    /// `limit` is the rule's configured limit.
    pub fn usage(&self, limit: Option<Limit>) -> Option<Usage> {
        let sorted = self.identities.sorted();
        let percentile = |thousandths: usize| {
            sorted.get((sorted.len() * thousandths).div_ceil(1000).checked_sub(1)?).copied()
        };
        // A check is denied as soon as nothing remains, so it needs one more.
        let enough_for = |peak: u64| (peak + u64::from(self.has_checks)).max(1);
        let second = self.heaviest.get(1).map(|(_, heavy)| heavy.peak);
        let peaks = [percentile(900), percentile(990), percentile(999), second, Some(self.highest)];
        let amounts = peaks.into_iter().flatten().map(|peak| round_up(enough_for(peak)));
        let mut amounts: Vec<u64> = amounts.chain(limit.map(|limit| limit.amount)).collect();
        amounts.sort_unstable();
        amounts.dedup();

        let hits: u64 = self.needs.values().sum();
        // Only there does a request's fate not depend on which earlier ones were denied.
        let exact = limit.is_some_and(|limit| limit.algorithm == Algorithm::FixedWindow)
            && !self.has_checks
            && !self.has_costs;
        let candidate = |amount: u64| {
            let denied = self.needs.range(amount + 1..).map(|(_, requests)| requests).sum();
            let over = sorted.len() - sorted.partition_point(|peak| enough_for(*peak) <= amount);
            let identities_denied = (over as u64 * self.identities.weight()).min(denied);
            Candidate {
                amount,
                identities_denied,
                denied,
                share: denied as f64 / hits.max(1) as f64,
                exact,
            }
        };
        Some(Usage {
            identities: self.identities.estimate(),
            p50: percentile(500)?,
            p99: percentile(990)?,
            p999: percentile(999)?,
            max: self.highest,
            suggested: enough_for(percentile(999)?),
            candidates: amounts.into_iter().map(candidate).collect(),
            heaviest: self.heaviest.iter().map(|(_, heavy)| heavy.clone()).collect(),
            approximate: !self.identities.is_complete(),
            hits,
            bands: bands(&sorted, self.identities.weight(), limit),
        })
    }
}

/// Rounds up to two significant digits.
fn round_up(amount: u64) -> u64 {
    let unit = 10_u64.pow(amount.max(1).ilog10().saturating_sub(1));
    amount.div_ceil(unit) * unit
}

/// Each band is about a quarter wider than the last, to suit a logarithmic axis. None straddles the limit.
fn bands(mut sorted: &[u64], weight: u64, limit: Option<Limit>) -> Vec<Band> {
    let mut bands = Vec::new();
    let mut from = 0;
    while !sorted.is_empty() {
        let edge = limit.map(|limit| limit.amount).filter(|amount| *amount >= from);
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
