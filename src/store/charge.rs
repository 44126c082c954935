//! What a request asks of one counter, and what it is told.

use smallvec::SmallVec;

use super::Key;
use crate::policy::{Algorithm, Cost, Limit};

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
}

/// One outcome for each of a request's charges, in their order.
pub type Outcomes = SmallVec<[Outcome; 2]>;

impl Charge {
    /// Makes a charge that denies nothing, for admin work.
    pub fn observing(key: Key, limit: Limit, cost: Cost) -> Self {
        Self { key, limit, cost, role: Role::Observe, count_denied: false, overdraft: false }
    }

    /// Whether its cost is counted whatever the decision.
    pub fn always_counts(&self) -> bool {
        self.counts_denied() || (self.overdraft && matches!(self.cost, Cost::Take(2..)))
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
        match self.cost {
            Cost::Take(amount) if self.always_counts() => (Verb::Add, amount.min(MAX_COUNT)),
            Cost::Take(amount) => (Verb::Take, amount.min(MAX_COUNT)),
            Cost::Check => (Verb::Check, 1),
            Cost::Refund(amount) => (Verb::Refund, amount.min(MAX_COUNT)),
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
