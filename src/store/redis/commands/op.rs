//! One charge as it is sent to Redis, and the cheapest strategy that can settle a request.

use crate::policy::{Algorithm, Timestamp};
use crate::store::Lease;
use crate::store::charge::{Charge, MAX_COUNT, Outcome, Role, Verb};

/// A fixed window outlives its end by this much, for requests that are still on their way.
const GRACE_MS: u64 = 2000;
/// [`Strategy::Take`] serves no larger request, which bounds the search for a repeated counter.
const MAX_TAKES: usize = 16;

/// One operation on one counter.
#[derive(Clone)]
pub struct Op {
    /// The whole key, with its prefix.
    pub key: String,
    pub algorithm: Algorithm,
    pub verb: Verb,
    /// Whether the op gives back what it took in an earlier round trip, and never more.
    pub is_undo: bool,
    /// Whether the op ignores its verb, and sets a fixed window to `cost` for `span_ms`.
    pub overwrites: bool,
    pub role: Role,
    /// Whether a counter whose timestamps are in the future is corrected.
    pub may_repair: bool,
    pub cost: u64,
    pub capacity: u64,
    pub rate: u64,
    /// The time left in a fixed window, or the period of any other algorithm.
    pub span_ms: u64,
    pub now_ms: u64,
    pub lease: Option<Lease>,
}

/// How a request is settled. The cheapest comes first, and each can do what the earlier ones do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Strategy {
    /// The counters are fixed windows that count every request, so a batch adds one sum to each.
    Sum,
    /// The counters are fixed windows that count first, and give back if the request is denied.
    Take,
    /// The counters may be anything, and `charge.lua` settles them.
    General,
}

impl Op {
    pub fn new(prefix: &str, charge: &Charge, (verb, cost): (Verb, u64), now: Timestamp) -> Self {
        let limit = charge.limit;
        Self {
            key: [prefix, charge.key.as_str()].concat(),
            algorithm: limit.algorithm,
            verb,
            is_undo: false,
            overwrites: false,
            role: charge.role,
            may_repair: true,
            cost,
            capacity: limit.capacity,
            rate: limit.amount,
            span_ms: match limit.algorithm {
                Algorithm::FixedWindow => limit.period.window(now).end - now.0,
                _ => limit.period.millis(),
            },
            now_ms: now.0,
            lease: charge.lease,
        }
    }

    /// The lifetime of a fixed window's key.
    pub fn lifetime_ms(&self) -> u64 {
        self.span_ms + GRACE_MS
    }

    /// The outcome of an op that brought a fixed window to `total`. If its request is denied, a
    /// take has since been given back.
    pub fn outcome_at(&self, total: u64, is_denied: bool) -> Outcome {
        let given_back = if is_denied && self.verb == Verb::Take { self.cost } else { 0 };
        let used = total.saturating_sub(given_back).min(MAX_COUNT);
        Outcome::new(total > self.capacity, used, self.span_ms)
    }

    /// The outcome of an op whose cost was part of a sum that brought a fixed window to `total`.
    /// The ops after it in that sum added `added_later`.
    pub fn outcome_in_sum(&self, total: u64, added_later: u64) -> Outcome {
        self.outcome_at(total.saturating_sub(added_later), false)
    }

    /// Whether a plain increment can do this op. A huge cost could make a sum inexact in Lua.
    fn is_increment(&self) -> bool {
        self.algorithm == Algorithm::FixedWindow && !self.is_undo && self.cost <= u32::MAX.into()
    }
}

impl Strategy {
    pub fn for_request(ops: &[Op]) -> Self {
        // Where a take that does not fit denies nothing, or a counter comes twice, a total would
        // hold a cost that is not counted.
        let can_take = |(index, op): (usize, &Op)| {
            matches!(
                (op.verb, op.role),
                (Verb::Take, Role::Enforce) | (Verb::Add, Role::Enforce | Role::Observe)
            ) && ops[..index].iter().all(|earlier| earlier.key != op.key)
        };
        if !ops.iter().all(Op::is_increment) {
            Self::General
        } else if ops.iter().all(|op| op.verb == Verb::Add) {
            Self::Sum
        } else if ops.len() <= MAX_TAKES && ops.iter().enumerate().all(can_take) {
            Self::Take
        } else {
            Self::General
        }
    }
}
