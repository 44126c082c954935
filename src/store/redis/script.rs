//! Calls to the two scripts: what goes in, and what comes back.

use std::sync::LazyLock;

use hashbrown::HashMap;
use redis::{Cmd, Script, Value};

use super::mends::Mends;
use crate::policy::{Algorithm, Timestamp};
use crate::store::charge::{Charge, MAX_COUNT, Outcome, Verb};

const SOURCES: [&str; 2] = [include_str!("add.lua"), include_str!("charge.lua")];
static SCRIPTS: LazyLock<[Script; 2]> = LazyLock::new(|| SOURCES.map(Script::new));

const OUTCOME_BYTES: usize = 17;
/// The flags in an outcome's first byte.
const OVER: u8 = 1;
const WAS_AHEAD: u8 = 2;
/// Only a request that spans shards needs this verb, so only `charge.lua` knows it.
const UNDO: u8 = 4;
/// A fixed window outlives its end by this much, for requests that are still on their way.
const GRACE_MS: u64 = 2000;

/// One charge, ready for the wire.
pub struct Op {
    pub key: String,
    algorithm: u8,
    verb: u8,
    role: u8,
    /// Whether a counter that is in the future is brought back.
    may_mend: bool,
    cost: u64,
    capacity: u32,
    rate: u32,
    /// What is left of a fixed window, or else the period.
    span: u64,
    now: u64,
}

impl Op {
    pub fn new(prefix: &str, charge: &Charge, (verb, cost): (Verb, u64), now: Timestamp) -> Self {
        let limit = charge.limit;
        Self {
            key: [prefix, charge.key.as_str()].concat(),
            algorithm: limit.algorithm as u8,
            verb: verb as u8,
            role: charge.role as u8,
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

    /// Takes back what this op took in an earlier round trip, never more.
    pub fn undone(self) -> Self {
        Self { verb: UNDO, ..self }
    }

    pub fn consult(&mut self, mends: &Mends) {
        self.may_mend = !mends.is_recent(&self.key, self.now);
    }

    /// Whether `add.lua` can do it. A huge cost could make a batch's sum inexact in Lua.
    pub fn is_plain(&self) -> bool {
        self.verb == Verb::Add as u8
            && self.algorithm == Algorithm::FixedWindow as u8
            && self.cost <= u32::MAX.into()
    }
}

/// How to make outcomes of a call's reply.
pub enum Reading {
    /// For each op, its counter's place in the reply, and how much the later ops added to that.
    Totals(Vec<(usize, u64)>),
    Outcomes,
}

/// One call for all of these requests. It carries the script's source if Redis has `forgotten` it.
pub fn call<'a>(
    requests: impl DoubleEndedIterator<Item = &'a [Op]> + Clone,
    forgotten: bool,
) -> (Cmd, Reading) {
    let count = requests.clone().map(<[Op]>::len).sum();
    let (mut keys, mut records) = (Vec::with_capacity(count), Vec::with_capacity(count * 16));
    let put = |records: &mut Vec<u8>, numbers: &[u64]| {
        numbers.iter().for_each(|number| records.extend((*number as f64).to_le_bytes()))
    };

    let (script, reading) = if requests.clone().flatten().all(Op::is_plain) {
        // Each counter is sent once, with the sum of its ops.
        let (mut places, mut sums) =
            (HashMap::with_capacity(count), Vec::<[u64; 2]>::with_capacity(count));
        let share = |op: &'a Op| {
            let place = *places.entry(&*op.key).or_insert_with(|| {
                keys.push(&*op.key);
                sums.push([0, op.span + GRACE_MS]);
                keys.len() - 1
            });
            sums[place][0] += op.cost;
            (place, sums[place][0] - op.cost)
        };
        let mut shares: Vec<_> = requests.flatten().rev().map(share).collect();
        shares.reverse();
        put(&mut records, sums.as_flattened());
        (0, Reading::Totals(shares))
    } else {
        for (op, is_last) in requests
            .flat_map(|ops| ops.iter().enumerate().map(|(index, op)| (op, index + 1 == ops.len())))
        {
            keys.push(&op.key);
            records.extend([op.algorithm, op.verb, op.role, is_last.into(), op.may_mend.into()]);
            put(&mut records, &[op.cost, op.capacity.into(), op.rate.into(), op.span, op.now]);
        }
        (1, Reading::Outcomes)
    };

    let mut command = Cmd::with_capacity(
        keys.len() + 4,
        keys.iter().map(|key| key.len()).sum::<usize>() + records.len() + 64,
    );
    match forgotten {
        true => command.arg("EVAL").arg(SOURCES[script]),
        false => command.arg("EVALSHA").arg(SCRIPTS[script].get_hash()),
    };
    command.arg(keys.len()).arg(keys).arg(records);
    (command, reading)
}

impl Reading {
    /// The outcome of the call's op at this index, unless the reply is not what the script gives.
    pub fn outcome(&self, reply: &Value, index: usize, op: &Op, mends: &Mends) -> Option<Outcome> {
        match (self, reply) {
            (Self::Totals(shares), Value::Array(totals)) => {
                let (place, later) = *shares.get(index)?;
                let Value::Int(total) = *totals.get(place)? else { return None };
                let used = u64::try_from(total).unwrap_or(0).saturating_sub(later).min(MAX_COUNT);
                Some(Outcome { over: used > op.capacity.into(), used, reset_ms: op.span })
            }
            (Self::Outcomes, Value::BulkString(bytes)) => {
                let (flags, numbers) =
                    bytes.chunks_exact(OUTCOME_BYTES).nth(index)?.split_first()?;
                let (&[used, reset_ms], _) = numbers.as_chunks() else { return None };
                match (flags & WAS_AHEAD != 0, op.may_mend) {
                    (true, true) => mends.note(&op.key, op.now + op.span),
                    (true, false) => mends.relapsed(),
                    (false, _) => {}
                }
                Some(Outcome {
                    over: flags & OVER != 0,
                    used: f64::from_le_bytes(used) as u64,
                    reset_ms: f64::from_le_bytes(reset_ms) as u64,
                })
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Cost, Entry, Limit, Rule, Unit};
    use crate::store::{Key, Role};
    use crate::support::redis::Redis;

    /// Stands before a script, and fails it if it hands Redis anything but text.
    const ONLY_TEXT: &str = "
        local function strict(call) return function(...)
          for _, argument in ipairs({...}) do assert(type(argument) == 'string', argument) end
          return call(...)
        end end
        local redis = { call = strict(redis.call), pcall = strict(redis.pcall) }\n";

    #[test]
    fn no_script_hands_redis_a_number_to_format() {
        let redis = Redis::start();
        let mut connection = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
        let steps = [Verb::Add, Verb::Take, Verb::Refund]
            .into_iter()
            .flat_map(|verb| [1, 1_000_000_000, MAX_COUNT].map(|cost| (verb, cost)));
        for (step, algorithm) in steps.flat_map(|step| Algorithm::ALL.map(|one| (step, one))) {
            let (limit, now) = (Limit::new(u32::MAX, Unit::Day, algorithm), Timestamp(1 << 40));
            let key = Key::new("d", &Rule::default(), &[] as &[Entry], limit, now);
            let charge = Charge {
                key,
                limit,
                cost: Cost::Look,
                role: Role::Enforce,
                count_denied: false,
                overdraft: false,
            };
            let (command, _) = call([&[Op::new("", &charge, step, now)][..]].into_iter(), true);
            let mut arguments = command.args_iter().filter_map(|argument| match argument {
                redis::Arg::Simple(bytes) => Some(bytes),
                _ => None,
            });
            let source = [ONLY_TEXT.as_bytes(), arguments.nth(1).unwrap()].concat();
            let reply = redis::cmd("EVAL")
                .arg(source)
                .arg(arguments.collect::<Vec<_>>())
                .exec(&mut connection);
            assert_eq!(reply, Ok(()), "{algorithm:?} {step:?}");
        }
    }
}
