//! One charge, ready for the wire, and the cheapest way to settle a request's.

use super::mends::Mends;
use crate::policy::{Algorithm, Timestamp};
use crate::store::charge::{Charge, Role, Verb};

/// A fixed window outlives its end by this much, for requests that are still on their way.
const GRACE_MS: u64 = 2000;
/// Bounds the search for a counter that comes twice.
const MAX_TAKES: usize = 16;

pub struct Op {
    pub key: String,
    pub algorithm: Algorithm,
    pub verb: Verb,
    /// It takes back what the same op took in an earlier round trip, never more.
    pub is_undo: bool,
    /// It sets a fixed window to `cost`, to last for `span`, in place of what the verb would do.
    pub overwrites: bool,
    pub role: Role,
    /// Whether a counter that is in the future is brought back.
    pub may_mend: bool,
    pub cost: u64,
    pub capacity: u32,
    pub rate: u32,
    /// What is left of a fixed window, or else the period.
    pub span: u64,
    pub now: u64,
}

/// Cheapest first. Each can do what the earlier ones do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    /// Fixed windows that count every request, so a batch adds one sum to each.
    Sums,
    /// Fixed windows that count first, and give back if the request is denied.
    Takes,
    /// Anything, by `charge.lua`.
    Steps,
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
            may_mend: true,
            cost,
            capacity: limit.capacity,
            rate: limit.amount,
            span: match limit.algorithm {
                Algorithm::FixedWindow => limit.period.window(now).end - now.0,
                _ => limit.period.millis(),
            },
            now: now.0,
        }
    }

    pub fn undone(self) -> Self {
        Self { is_undo: true, ..self }
    }

    pub fn consult(&mut self, mends: &Mends) {
        self.may_mend = !mends.is_recent(&self.key, self.now);
    }

    /// Of a fixed window's key, in milliseconds.
    pub fn lifetime(&self) -> u64 {
        self.span + GRACE_MS
    }

    /// A huge cost could make a batch's sum inexact in Lua.
    fn increments(&self) -> bool {
        self.algorithm == Algorithm::FixedWindow && !self.is_undo && self.cost <= u32::MAX.into()
    }
}

impl Way {
    pub fn of(request: &[Op]) -> Self {
        // Where a take that does not fit denies nothing, or a counter comes twice, a total would
        // hold a cost that is not counted.
        let can_take = |(index, op): (usize, &Op)| {
            matches!(
                (op.verb, op.role),
                (Verb::Take, Role::Enforce) | (Verb::Add, Role::Enforce | Role::Observe)
            ) && request[..index].iter().all(|earlier| earlier.key != op.key)
        };
        if !request.iter().all(Op::increments) {
            Self::Steps
        } else if request.iter().all(|op| op.verb == Verb::Add) {
            Self::Sums
        } else if request.len() <= MAX_TAKES && request.iter().enumerate().all(can_take) {
            Self::Takes
        } else {
            Self::Steps
        }
    }
}
