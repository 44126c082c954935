//! What a request asks of one counter, and what it is told.

use smallvec::SmallVec;

use super::{Key, Lease};
use crate::policy::{Algorithm, Cost, Limit, Timestamp};

/// Counts saturate here. Redis's Lua adds in doubles, and two of these still add exactly.
pub const MAX_COUNT: u64 = 1 << 52;

/// What one request asks of one counter.
#[derive(Clone, Debug)]
pub struct Charge {
    pub key: Key,
    pub limit: Limit,
    pub cost: Cost,
    pub role: Role,
    /// Whether a fixed window counts this cost even if the request is denied.
    pub count_denied: bool,
    /// Whether a cost above 1 is counted even if it does not fit, or the request is denied.
    pub overdraft: bool,
    /// On a set of leases, a cost opens this lease and a refund ends it. A refund without one ends
    /// the oldest. On any other counter, a check reserves its amount and a refund gives that back.
    pub lease: Option<Lease>,
}

/// What it means for the request when this counter is exceeded, strictest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// The request is denied.
    Enforce,
    /// The quota group with this number is over. The request is denied if all of its groups are.
    Group(u16),
    /// The request is not affected.
    Observe,
}

/// One step on one counter. `charge.lua` knows these by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// The amount is counted, whether it fits or not.
    Add = 0,
    /// The amount is counted if it fits.
    Take = 1,
    /// Nothing is counted, but the outcome says whether the amount would fit.
    Check = 2,
    /// The amount is given back.
    Refund = 3,
    /// The amount is counted if a cost of 1 would fit.
    Reserve = 6,
    /// A lease is ended. See [`Outcome::of_end`].
    End = 7,
    /// The amount is given back to the moment at which its lease was taken.
    Release = 8,
}

/// What a counter answers to a charge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// The cost did not fit.
    pub over: bool,
    /// How much of the capacity is in use after this request.
    pub used: u64,
    /// If the counter is over, this is the time until the cost would fit. Otherwise it is the time
    /// until the window ends, the oldest hit leaves a sliding window, or a bucket is full.
    pub reset_ms: u64,
    /// How many leases were found to have expired. Each is reported once.
    pub expired: u8,
}

impl Outcome {
    pub const fn new(over: bool, used: u64, reset_ms: u64) -> Self {
        Self { over, used, reset_ms, expired: 0 }
    }

    /// The end of a lease is over if there was no such lease. Otherwise it gives the lease's amount
    /// as used, and its age as the time.
    pub(super) fn of_end(ended: Option<Lease>, now: Timestamp) -> Self {
        match ended {
            Some(lease) => {
                Self::new(false, lease.amount.into(), now.0.saturating_sub(lease.taken_at.0))
            }
            None => Self::new(true, 0, 0),
        }
    }
}

impl Verb {
    /// Whether what it counts is given back if the request is denied.
    pub(super) fn is_conditional(self) -> bool {
        matches!(self, Self::Take | Self::Reserve)
    }
}

/// One outcome for each of a request's charges, in their order.
pub type Outcomes = SmallVec<[Outcome; 2]>;

impl Charge {
    /// Makes a charge that denies nothing, for admin work.
    pub fn observing(key: Key, limit: Limit, cost: Cost) -> Self {
        let role = Role::Observe;
        Self { key, limit, cost, role, count_denied: false, overdraft: false, lease: None }
    }

    /// Whether its cost is counted whatever the decision.
    pub fn always_counts(&self) -> bool {
        self.counts_denied() || self.overdraws()
    }

    /// Whether its cost is one that is counted even if it does not fit.
    pub fn overdraws(&self) -> bool {
        // A cost of 1 is an ordinary request, unless it is what a reservation fell short by.
        let least = if self.lease.is_some() { 1 } else { 2 };
        self.overdraft && matches!(self.cost, Cost::Take(cost) if cost >= least)
    }

    /// Whether a cost above 1 is counted even when the request is denied.
    pub fn counts_large_costs_when_denied(&self) -> bool {
        self.counts_denied() || self.overdraft
    }

    fn counts_denied(&self) -> bool {
        self.count_denied && self.limit.algorithm == Algorithm::FixedWindow
    }

    /// Returns what the counter must do, and with what amount.
    pub(super) fn operation(&self) -> (Verb, u64) {
        match (self.cost, self.lease) {
            (Cost::Take(amount), _) if self.always_counts() => (Verb::Add, amount.min(MAX_COUNT)),
            (Cost::Take(amount), _) => (Verb::Take, amount.min(MAX_COUNT)),
            (Cost::Check, Some(lease)) => (Verb::Reserve, lease.amount.into()),
            (Cost::Check, None) => (Verb::Check, 1),
            (Cost::Refund(_), _) if self.limit.is_in_flight() => (Verb::End, 1),
            // A plain refund would take a sliding window's newest hits, which are other requests'.
            (Cost::Refund(amount), Some(_)) if self.limit.algorithm == Algorithm::SlidingWindow => {
                (Verb::Release, amount.min(MAX_COUNT))
            }
            (Cost::Refund(amount), _) => (Verb::Refund, amount.min(MAX_COUNT)),
        }
    }
}

/// Whether these outcomes deny their request. `charge.lua` holds the same rule.
pub fn is_denied(charges: &[Charge], outcomes: &[Outcome]) -> bool {
    let mut has_groups = false;
    for (charge, outcome) in charges.iter().zip(outcomes) {
        match charge.role {
            Role::Enforce if outcome.over => return true,
            Role::Group(_) => has_groups = true,
            Role::Enforce | Role::Observe => {}
        }
    }
    has_groups && every_group_is_over(charges, outcomes)
}

/// Whether the request has quota groups, and each has a counter that is over.
pub fn every_group_is_over(charges: &[Charge], outcomes: &[Outcome]) -> bool {
    let mut members: SmallVec<[(u16, bool); 8]> = SmallVec::new();
    for (charge, outcome) in charges.iter().zip(outcomes) {
        if let Role::Group(group) = charge.role {
            members.push((group, outcome.over));
        }
    }
    members.sort_unstable();
    let mut groups = members.chunk_by(|one, next| one.0 == next.0);
    !members.is_empty() && groups.all(|group| group.iter().any(|(_, over)| *over))
}
