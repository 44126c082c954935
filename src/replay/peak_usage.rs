//! Measures how much each identity asked for in a period, or had in flight, whether or not it was
//! allowed.

use std::num::NonZeroU64;
use std::sync::Arc;

use super::counters::Counters;
use super::report::{Band, Usage};
use super::sample::Sample;
use super::tally::{Tallies, identity};
use crate::policy::{Algorithm, Cost, Limit, Match, Policy, Request, Timestamp};
use crate::store::{Charge, Companion, Key, Lease};

/// Counts as the rules do, but in separate counters that have no limit.
pub struct PeakMeter {
    policy: Arc<Policy>,
    pub counters: Counters,
    /// The peaks of each rule, at the index of its tally.
    rules: Vec<Peaks>,
    last_lease: NonZeroU64,
}

#[derive(Default)]
struct Peaks {
    identities: Sample,
    highest: u64,
    has_checks: bool,
}

/// A slot or a reservation that a request has in the meter until it ends.
pub struct Hold {
    meter: Meter,
    lease: Lease,
}

/// One identity's counter for one rule.
struct Meter {
    tally_index: usize,
    identity: u64,
    key: Key,
    /// The rule's limit, with the highest amount that there can be.
    limit: Limit,
}

impl PeakMeter {
    pub fn new(policy: Arc<Policy>, max_counters: usize) -> Self {
        let counters = Counters::new(max_counters);
        Self { policy, counters, rules: Vec::new(), last_lease: NonZeroU64::MIN }
    }

    /// Measures the calls at the start of a request, and returns what it holds.
    pub fn start(&mut self, calls: &[Request], now: Timestamp, tallies: &mut Tallies) -> Vec<Hold> {
        let (policy, mut holds) = (self.policy.clone(), Vec::new());
        for call in calls {
            for found in policy.matches(call) {
                let Some(meter) = Meter::new(&found, now, tallies) else { continue };
                let descriptor = &call.descriptors[found.descriptor];
                let (limit, cost) = (meter.limit, call.cost(descriptor));
                if limit.is_in_flight() {
                    if !matches!(cost, Cost::Refund(_)) {
                        holds.push(self.hold(meter, now));
                    }
                } else if limit.reserve > 0 && cost == Cost::Check {
                    holds.push(self.hold(meter, now));
                } else {
                    // A late cost that comes without an id ends the oldest reservation.
                    if limit.reserve > 0 && call.stated_cost(descriptor).is_some() {
                        self.charge_leases(&meter, Cost::Refund(1), None, now);
                    }
                    self.count(&meter, cost, 0, now);
                }
            }
        }
        holds
    }

    /// Measures the calls at the end of a request. A reservation that gets no cost stands.
    pub fn end(
        &mut self,
        calls: &[Request],
        mut holds: Vec<Hold>,
        now: Timestamp,
        tallies: &mut Tallies,
    ) {
        for Hold { meter, lease } in &holds {
            self.charge_leases(meter, Cost::Refund(1), Some(*lease), now);
        }
        holds.retain(|hold| hold.lease.amount > 0);
        let (policy, mut cost_of_all) = (self.policy.clone(), None);
        for call in calls {
            let matches = policy.matches(call);
            for found in &matches {
                let descriptor = &call.descriptors[found.descriptor];
                let has_cost = descriptor.lease_ids.is_empty() || descriptor.hits_addend.is_some();
                if let Some(meter) = Meter::new(found, now, tallies)
                    && has_cost
                    && !meter.limit.is_in_flight()
                {
                    holds.retain(|hold| hold.meter.identity != meter.identity);
                    self.count(&meter, call.cost(descriptor), 0, now);
                }
            }
            for descriptor in &call.descriptors {
                if policy.is_only_an_id(&call.domain, descriptor) {
                    cost_of_all = cost_of_all.or(call.stated_cost(descriptor));
                }
            }
        }
        for Hold { meter, lease } in holds {
            // The window may have turned since the request started.
            if let Some((key, _)) = meter.leases().counter_at(now) {
                let cost = Cost::Take(cost_of_all.unwrap_or(lease.amount.into()));
                self.count(&Meter { key, ..meter }, cost, 0, now);
            }
        }
    }

    fn hold(&mut self, meter: Meter, now: Timestamp) -> Hold {
        let Limit { reserve, lease_timeout_ms: timeout_ms, .. } = meter.limit;
        self.last_lease = self.last_lease.saturating_add(1);
        let lease = Lease { taken_at: now, amount: reserve, timeout_ms, secret: self.last_lease };
        let open = self.charge_leases(&meter, Cost::Take(1), Some(lease), now);
        if meter.limit.is_in_flight() {
            self.raise(&meter, open);
        } else {
            // A check must pass beside what the other requests hold.
            self.count(&meter, Cost::Check, open.saturating_sub(1) * u64::from(reserve), now);
        }
        Hold { meter, lease }
    }

    /// Opens or ends a lease. After opening one, it returns how many are open.
    fn charge_leases(
        &mut self,
        meter: &Meter,
        cost: Cost,
        lease: Option<Lease>,
        now: Timestamp,
    ) -> u64 {
        let charge = Charge::observing(meter.leases(), Limit::in_flight(Limit::MAX_LEASES), cost);
        self.counters.at(now).charge(&[Charge { lease, ..charge }], now)[0].used
    }

    fn count(&mut self, meter: &Meter, cost: Cost, held: u64, now: Timestamp) {
        let charge = Charge::observing(meter.key.clone(), meter.limit, cost);
        let used = self.counters.at(now).charge(&[charge], now)[0].used;
        self.raise(meter, used + held).has_checks |= cost == Cost::Check;
    }

    fn raise(&mut self, meter: &Meter, peak: u64) -> &mut Peaks {
        if self.rules.len() <= meter.tally_index {
            self.rules.resize_with(meter.tally_index + 1, Peaks::default);
        }
        let peaks = &mut self.rules[meter.tally_index];
        peaks.identities.raise(meter.identity, peak);
        peaks.highest = peaks.highest.max(peak);
        peaks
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

impl Meter {
    /// Returns `None` if the rule does not apply or has no limit.
    fn new(found: &Match<'_>, now: Timestamp, tallies: &mut Tallies) -> Option<Self> {
        let limit = found.limit.filter(|_| found.applies())?;
        // A bucket whose amount and burst are the most in any period never runs dry.
        let algorithm = match limit.algorithm {
            Algorithm::TokenBucket => Algorithm::SlidingWindow,
            other => other,
        };
        let most = algorithm.max_amount();
        let limit = Limit { algorithm, amount: most, capacity: most, ..limit };
        let tally_index = tallies.index(found);
        // The index is used as the domain, since two rules may otherwise share a counter.
        let mut domain = itoa::Buffer::new();
        let key =
            Key::new(domain.format(tally_index), found.rule, found.target.entries, limit, now);
        Some(Self { tally_index, identity: identity(&key), key, limit })
    }

    /// Returns the key of the set that has its leases.
    fn leases(&self) -> Key {
        if self.limit.is_in_flight() {
            return self.key.clone();
        }
        self.key.companion(Companion::Reservations)
    }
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
