//! The answer to a request.

use std::cmp::Reverse;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::Plan;
use crate::policy::{Limit, Match, Request, Shown};
use crate::store::{Outcome, every_group_is_over, is_denied};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Decision {
    pub denied: bool,
    /// The store failed, and may or may not have counted the request.
    pub without_store: bool,
    /// It is denied only because the store failed. The caller exceeded nothing.
    pub is_unavailable: bool,
    /// It would be denied, but for `--shadow`.
    pub is_shadowed: bool,
    pub is_allowlisted: bool,
    /// One for each descriptor, in order.
    pub statuses: SmallVec<[Status; 2]>,
    /// The rules that had no room, in shadow mode or not, by their places among the request's matches.
    pub(super) exceeded: SmallVec<[u32; 4]>,
    /// Whether the call has quota groups, and none had room.
    pub(super) every_group_is_over: bool,
    /// For the response to the end user.
    pub headers: Vec<(String, String)>,
    /// The body of that response, if it is a denial.
    pub body: Vec<u8>,
    /// For the request to the upstream service.
    pub upstream_headers: Vec<(String, String)>,
    pub metadata: Option<serde_json::Map<String, serde_json::Value>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Status {
    #[default]
    NoRule,
    Unlimited,
    Counted(Usage),
}

/// Where one counter stands after the request.
#[derive(Clone, Debug, PartialEq)]
pub struct Usage {
    /// Exceeded, and not in shadow mode.
    pub over: bool,
    is_shadow: bool,
    pub limit: Limit,
    pub name: Option<Arc<str>>,
    pub remaining: u32,
    pub reset_ms: u64,
    /// The rule, by its place among the request's matches.
    pub(super) source: usize,
}

impl Decision {
    pub(super) fn new(
        request: &Request,
        matches: &[Match<'_>],
        plan: &Plan<'_>,
        outcomes: &[Outcome],
    ) -> Self {
        let mut statuses: SmallVec<[Status; 2]> =
            smallvec![Status::NoRule; request.descriptors.len()];
        for found in matches.iter().filter(|found| found.applies() && found.limit.is_none()) {
            statuses[found.descriptor] = Status::Unlimited;
        }
        let mut exceeded: SmallVec<[u32; 4]> = SmallVec::new();
        for ((charge, found), outcome) in plan.charges.iter().zip(&plan.matches).zip(outcomes) {
            let usage = Usage {
                over: outcome.over && !found.rule.shadow,
                is_shadow: found.rule.shadow,
                limit: charge.limit,
                name: found.rule.name.clone(),
                remaining: u64::from(charge.limit.capacity).saturating_sub(outcome.used) as u32,
                reset_ms: outcome.reset_ms,
                source: matches.element_offset(found).unwrap_or_default(),
            };
            exceeded.extend(outcome.over.then_some(usage.source as u32));
            let status = &mut statuses[found.descriptor];
            if status.usage().is_none_or(|shown| usage.urgency() < shown.urgency()) {
                *status = Status::Counted(usage);
            }
        }
        Self {
            denied: is_denied(&plan.charges, outcomes),
            every_group_is_over: !exceeded.is_empty()
                && every_group_is_over(&plan.charges, outcomes),
            statuses,
            exceeded,
            ..Self::default()
        }
    }

    /// The one counter that best explains the decision. A client must not hear of one in shadow mode.
    pub fn tightest(&self) -> Option<&Usage> {
        self.tightest_of_all().filter(|usage| !usage.is_shadow)
    }

    pub(super) fn tightest_of_all(&self) -> Option<&Usage> {
        self.statuses.iter().filter_map(Status::usage).min_by_key(|usage| usage.urgency())
    }
}

impl Status {
    pub fn usage(&self) -> Option<&Usage> {
        match self {
            Self::Counted(usage) => Some(usage),
            Self::NoRule | Self::Unlimited => None,
        }
    }

    pub fn is_over(&self) -> bool {
        self.usage().is_some_and(|usage| usage.over)
    }

    /// As Envoy's API reports it.
    pub fn remaining(&self) -> u32 {
        match self {
            Self::NoRule => 0,
            Self::Unlimited => u32::MAX,
            Self::Counted(usage) => usage.remaining,
        }
    }
}

impl Usage {
    /// As Envoy's API reports it. Envoy puts it between quotes in `x-ratelimit-limit`, unchecked.
    pub fn quotable_name(&self) -> Option<String> {
        self.name.as_deref().map(|name| Shown::public(name).quotable())
    }

    /// Rounded up, so that a client that waits this long finds room.
    pub fn reset_seconds(&self) -> u64 {
        self.reset_ms.div_ceil(1000)
    }

    /// As Envoy's API reports it: only where it is not one.
    pub fn unit_multiplier(&self) -> Option<u32> {
        Some(self.limit.period.multiplier()).filter(|multiplier| *multiplier > 1)
    }

    /// Least for the exceeded counter with the longest wait, else the one with least remaining.
    /// Those in shadow mode come last.
    fn urgency(&self) -> impl Ord + use<> {
        (
            self.is_shadow,
            !self.over,
            if self.over { 0 } else { self.remaining },
            Reverse(self.reset_ms),
        )
    }
}
