//! Measures how much each identity asked for in a period, or had in flight, whether or not it was
//! allowed.

use std::num::NonZeroU64;
use std::sync::Arc;

use super::counters::Counters;
use super::peaks::Peaks;
use super::report::Usage;
use super::tally::{Tallies, identity, name};
use crate::policy::{Algorithm, Cost, Limit, Match, Policy, Request, Secrets, Timestamp};
use crate::store::{Charge, Companion, Key, Lease};

/// Counts as the rules do, but in separate counters that have no limit.
pub struct PeakMeter<'a> {
    secrets: &'a Secrets,
    policy: Arc<Policy>,
    pub counters: Counters,
    /// The peaks of each rule, at the index of its tally.
    rules: Vec<Peaks>,
    last_lease: NonZeroU64,
}

/// A slot or a reservation that a request has in the meter until it ends.
pub struct Hold {
    meter: Meter,
    lease: Lease,
}

/// One identity's counter for one rule.
#[derive(Clone)]
struct Meter {
    tally_index: usize,
    identity: u64,
    key: Key,
    /// The rule's limit, with the highest amount that there can be.
    limit: Limit,
}

impl<'a> PeakMeter<'a> {
    pub fn new(policy: Arc<Policy>, max_counters: usize, secrets: &'a Secrets) -> Self {
        let counters = Counters::new(max_counters);
        Self { secrets, policy, counters, rules: Vec::new(), last_lease: NonZeroU64::MIN }
    }

    /// Measures the calls at the start of a request, and returns what it holds.
    pub fn start(&mut self, calls: &[Request], now: Timestamp, tallies: &mut Tallies) -> Vec<Hold> {
        let (policy, mut holds) = (self.policy.clone(), Vec::new());
        for call in calls {
            for found in policy.matches(call) {
                let Some(meter) = Meter::new(&found, now, tallies) else { continue };
                holds.extend(self.start_one(call, &found, meter, now));
            }
        }
        holds
    }

    fn start_one(
        &mut self,
        call: &Request,
        found: &Match<'_>,
        meter: Meter,
        now: Timestamp,
    ) -> Option<Hold> {
        let descriptor = &call.descriptors[found.descriptor];
        let (limit, cost) = (meter.limit, call.cost(descriptor));
        let configured = found.limit?.amount;
        if limit.is_in_flight() {
            if matches!(cost, Cost::Refund(_)) {
                return None;
            }
            let (hold, open) = self.hold(meter, now);
            self.raise(&hold.meter, open, Some(found)).add_request(open, configured);
            return Some(hold);
        }

        let (mut hold, mut held) = (None, 0);
        if limit.reserve > 0 && cost == Cost::Check {
            // A check must pass beside what the other requests hold.
            let (own, open) = self.hold(meter.clone(), now);
            (hold, held) = (Some(own), open.saturating_sub(1) * u64::from(limit.reserve));
        } else if limit.reserve > 0 && call.stated_cost(descriptor).is_some() {
            // A late cost that comes without an id ends the oldest reservation.
            self.charge_leases(&meter, Cost::Refund(1), None, now);
        }
        let used = self.count(&meter, cost, held, now);
        let peaks = self.raise(&meter, used, Some(found));
        peaks.has_checks |= cost == Cost::Check;
        peaks.has_costs |= cost != Cost::Take(1);
        match cost {
            Cost::Take(_) => peaks.add_request(used, configured),
            Cost::Check => peaks.add_request(used + 1, configured),
            Cost::Refund(_) => {}
        }
        hold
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
                    let used = self.count(&meter, call.cost(descriptor), 0, now);
                    self.raise(&meter, used, Some(found)).has_costs = true;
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
                let meter = Meter { key, ..meter };
                let used = self.count(&meter, cost, 0, now);
                self.raise(&meter, used, None);
            }
        }
    }

    /// Returns the hold, and how many the identity now has.
    fn hold(&mut self, meter: Meter, now: Timestamp) -> (Hold, u64) {
        let Limit { reserve, lease_timeout_ms: timeout_ms, .. } = meter.limit;
        self.last_lease = self.last_lease.saturating_add(1);
        let lease = Lease { taken_at: now, amount: reserve, timeout_ms, secret: self.last_lease };
        let open = self.charge_leases(&meter, Cost::Take(1), Some(lease), now);
        (Hold { meter, lease }, open)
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

    /// Returns what the identity has asked for, together with what it holds.
    fn count(&mut self, meter: &Meter, cost: Cost, held: u64, now: Timestamp) -> u64 {
        let charge = Charge::observing(meter.key.clone(), meter.limit, cost);
        self.counters.at(now).charge(&[charge], now)[0].used + held
    }

    /// Raises the identity's peak. It can be named only by a descriptor that reached the rule.
    fn raise(&mut self, meter: &Meter, peak: u64, found: Option<&Match<'_>>) -> &mut Peaks {
        if self.rules.len() <= meter.tally_index {
            self.rules.resize_with(meter.tally_index + 1, Peaks::default);
        }
        let peaks = &mut self.rules[meter.tally_index];
        peaks.raise(meter.identity, peak, || Some(name(found?, self.secrets)));
        peaks
    }

    /// Returns the distribution of a rule's peaks. `limit` is the rule's configured limit.
    pub fn usage(&self, tally_index: usize, limit: Option<Limit>) -> Option<Usage> {
        self.rules.get(tally_index)?.usage(limit)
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
