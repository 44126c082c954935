//! The status of each descriptor, as Envoy's API reports it.

use std::cmp::Reverse;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use crate::limiter::Decision;
use crate::policy::{Limit, SafeText, Unit};

pub type Statuses = SmallVec<[Status; 2]>;

/// What the caller is told of one descriptor.
#[derive(Clone, Debug, PartialEq)]
pub enum Status {
    NoRule,
    Unlimited,
    Counted(CounterStatus),
}

/// Where one counter stands after the request.
#[derive(Clone, Debug, PartialEq)]
pub struct CounterStatus {
    /// Whether the limit is exceeded, and not in shadow mode.
    pub over: bool,
    is_shadow: bool,
    pub limit: Limit,
    name: Option<Arc<str>>,
    pub remaining: u64,
    pub reset_ms: u64,
    /// The counter's index among the decision's counts.
    pub(super) index: usize,
}

/// A descriptor that has several limits shows the most urgent.
pub fn statuses(decision: &Decision<'_>) -> Statuses {
    let mut statuses: Statuses = smallvec![Status::NoRule; decision.request.descriptors.len()];
    for found in decision.unlimited() {
        statuses[found.descriptor] = Status::Unlimited;
    }
    for (index, count) in decision.counts.iter().enumerate() {
        let rule = count.found.rule;
        let usage = CounterStatus {
            over: count.outcome.over && !rule.shadow,
            is_shadow: rule.shadow,
            limit: count.charge.limit,
            name: rule.name.clone(),
            remaining: count.remaining(),
            reset_ms: count.outcome.reset_ms,
            index,
        };
        let status = &mut statuses[count.found.descriptor];
        if status.usage().is_none_or(|shown| usage.urgency() < shown.urgency()) {
            *status = Status::Counted(usage);
        }
    }
    statuses
}

/// The one counter that best explains the decision. It may be in shadow mode.
pub fn tightest(statuses: &[Status]) -> Option<&CounterStatus> {
    statuses.iter().filter_map(Status::usage).min_by_key(|usage| usage.urgency())
}

/// The counter to show to an end user, who must not hear of a limit in shadow mode.
pub fn tightest_enforced(statuses: &[Status]) -> Option<&CounterStatus> {
    tightest(statuses).filter(|usage| !usage.is_shadow)
}

impl Status {
    pub fn usage(&self) -> Option<&CounterStatus> {
        match self {
            Self::Counted(usage) => Some(usage),
            Self::NoRule | Self::Unlimited => None,
        }
    }

    pub fn is_over(&self) -> bool {
        self.usage().is_some_and(|usage| usage.over)
    }

    /// The API's field has 32 bits, so it saturates.
    pub fn remaining(&self) -> u32 {
        match self {
            Self::NoRule => 0,
            Self::Unlimited => u32::MAX,
            Self::Counted(usage) => usage.remaining.try_into().unwrap_or(u32::MAX),
        }
    }
}

impl CounterStatus {
    /// Envoy puts the rule's name between quotes in `x-ratelimit-limit`, unchecked.
    pub fn quotable_name(&self) -> Option<String> {
        self.name.as_deref().map(|name| SafeText::public(name).quotable())
    }

    /// The wait is rounded up, so that a client that waits this long finds room.
    pub fn reset_seconds(&self) -> u64 {
        self.reset_ms.div_ceil(1000)
    }

    /// The API's field has 32 bits, so it saturates.
    pub fn requests_per_unit(&self) -> u32 {
        self.limit.amount.try_into().unwrap_or(u32::MAX)
    }

    /// A limit on requests in flight has no unit.
    pub fn unit(&self) -> Option<Unit> {
        (!self.limit.is_in_flight()).then(|| self.limit.period.unit())
    }

    /// Envoy's API leaves out a multiplier of one.
    pub fn unit_multiplier(&self) -> Option<u32> {
        Some(self.limit.period.multiplier()).filter(|multiplier| *multiplier > 1)
    }

    /// Exceeded counters sort first, by the longest wait, and then the others by the least remaining.
    /// Those in shadow mode sort last.
    fn urgency(&self) -> impl Ord + use<> {
        (
            self.is_shadow,
            !self.over,
            if self.over { 0 } else { self.remaining },
            Reverse(self.reset_ms),
        )
    }
}
