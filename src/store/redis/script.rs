//! Calls to the two scripts: what goes in, and what comes back.

use std::sync::LazyLock;

use hashbrown::HashMap;
use redis::{Cmd, Script, Value};

use super::mends::Mends;
use super::op::{Op, Way};
use crate::store::charge::{MAX_COUNT, Outcome, Outcomes, Role, Verb};

const SOURCES: [&str; 2] = [include_str!("add.lua"), include_str!("charge.lua")];
static SCRIPTS: LazyLock<[Script; 2]> = LazyLock::new(|| SOURCES.map(Script::new));

const CHARGE_BYTES: usize = 54;
const OUTCOME_BYTES: usize = 17;
/// The flags in an outcome's first byte.
const OVER: u8 = 1;
const WAS_AHEAD: u8 = 2;
/// Only a request that spans shards needs this verb, so only `charge.lua` knows it.
const UNDO: u8 = 4;
/// Only a note needs this one.
const SET: u8 = 5;

/// How to make outcomes of a call's reply.
pub enum Reading {
    /// For each op, its counter's place in the reply, and how much the later ops added to that.
    Sums(Vec<(usize, u64)>),
    Takes,
    Steps,
}

/// One script call for all of these requests. It carries the source if Redis may have `forgotten` it.
pub fn call<'a>(
    requests: impl DoubleEndedIterator<Item = &'a [Op]> + Clone,
    way: Way,
    forgotten: bool,
) -> (Cmd, Reading) {
    let count = requests.clone().map(<[Op]>::len).sum();
    let (mut keys, mut records) =
        (Vec::with_capacity(count), Vec::with_capacity(count * CHARGE_BYTES));
    let mut put = |numbers: &[u64], flags: &[u8]| {
        numbers.iter().for_each(|number| records.extend((*number as f64).to_le_bytes()));
        records.extend(flags);
    };
    // With each op, its request's length if it is the last.
    let ops = requests.flat_map(|ops| {
        ops.iter().enumerate().map(|(at, op)| (op, if at + 1 == ops.len() { at + 1 } else { 0 }))
    });

    // Where a counter is sent once, however many ops it has, this gives its place.
    let mut places = HashMap::with_capacity(if way == Way::Takes { 0 } else { count });
    let mut place = |op: &'a Op| {
        *places.entry(&*op.key).or_insert_with(|| {
            keys.push(&*op.key);
            keys.len() - 1
        })
    };

    let reading = match way {
        Way::Sums => {
            let mut sums = Vec::with_capacity(count);
            let share = |(op, _): (&'a Op, _)| {
                let place = place(op);
                sums.resize(sums.len().max(place + 1), (0, op.lifetime()));
                sums[place].0 += op.cost;
                (place, sums[place].0 - op.cost)
            };
            let mut shares: Vec<_> = ops.rev().map(share).collect();
            shares.reverse();
            sums.iter().for_each(|&(sum, lifetime)| put(&[sum, lifetime, u64::MAX], &[0, 1]));
            Reading::Sums(shares)
        }
        Way::Takes => {
            for (op, length) in ops {
                keys.push(&*op.key);
                let ceiling = if op.role == Role::Enforce { op.capacity.into() } else { u64::MAX };
                put(
                    &[op.cost, op.lifetime(), ceiling],
                    &[(op.verb == Verb::Take).into(), length as u8],
                );
            }
            Reading::Takes
        }
        Way::Steps => {
            for (op, length) in ops {
                let verb = match op {
                    Op { is_undo: true, .. } => UNDO,
                    Op { overwrites: true, .. } => SET,
                    _ => op.verb as u8,
                };
                put(&[], &[op.algorithm as u8, verb, (length > 0).into(), op.may_mend.into()]);
                put(&[], &role_number(op.role).to_le_bytes());
                put(&[op.cost, op.capacity.into(), op.rate.into(), op.span, op.now], &[]);
                put(&[place(op) as u64 + 1], &[]);
            }
            Reading::Steps
        }
    };

    let mut command = Cmd::with_capacity(
        keys.len() + 4,
        keys.iter().map(|key| key.len()).sum::<usize>() + records.len() + 64,
    );
    let script = usize::from(way == Way::Steps);
    match forgotten {
        true => command.arg("EVAL").arg(SOURCES[script]),
        false => command.arg("EVALSHA").arg(SCRIPTS[script].get_hash()),
    };
    command.arg(keys.len()).arg(keys).arg(records);
    (command, reading)
}

/// The number by which `charge.lua` knows a role.
fn role_number(role: Role) -> u16 {
    match role {
        Role::Enforce => 0,
        Role::Observe => 1,
        Role::Group(group) => group.saturating_add(2),
    }
}

/// The outcome of an op that brought its counter to this total, and may have been given back.
pub fn counted(op: &Op, total: u64, is_denied: bool) -> Outcome {
    let used = total.saturating_sub(if is_denied && op.verb == Verb::Take { op.cost } else { 0 });
    Outcome { over: total > op.capacity.into(), used: used.min(MAX_COUNT), reset_ms: op.span }
}

pub fn total(reply: &Value) -> Option<u64> {
    let Value::Int(total) = reply else { return None };
    Some(u64::try_from(*total).unwrap_or(0))
}

impl Reading {
    /// The outcomes of the request whose ops start at `first` among the call's, unless the reply is
    /// not what the script gives.
    pub fn outcomes(
        &self,
        reply: &Value,
        first: usize,
        ops: &[Op],
        mends: &Mends,
    ) -> Option<Outcomes> {
        match (self, reply) {
            (Self::Sums(shares), Value::Array(totals)) => {
                let outcome = |(op, &(place, later)): (&Op, &(usize, u64))| {
                    Some(counted(op, total(totals.get(place)?)?.saturating_sub(later), false))
                };
                ops.iter().zip(shares.get(first..)?).map(outcome).collect()
            }
            (Self::Takes, Value::Array(totals)) => {
                let own = ops.iter().zip(totals.get(first..first + ops.len())?);
                let is_denied = own.clone().any(|(op, reply)| {
                    op.role == Role::Enforce && total(reply) > Some(op.capacity.into())
                });
                own.map(|(op, reply)| Some(counted(op, total(reply)?, is_denied))).collect()
            }
            (Self::Steps, Value::BulkString(bytes)) => {
                let records = bytes.as_chunks().0.get(first..first + ops.len())?;
                ops.iter().zip(records).map(|(op, record)| stepped(op, record, mends)).collect()
            }
            _ => None,
        }
    }
}

fn stepped(op: &Op, [flags, numbers @ ..]: &[u8; OUTCOME_BYTES], mends: &Mends) -> Option<Outcome> {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Algorithm, Cost, Entry, Limit, Rule, Timestamp, Unit};
    use crate::store::{Charge, Key};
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
            let request = [Op::new("", &charge, step, now)];
            let (command, _) = call([&request[..]].into_iter(), Way::of(&request), true);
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
