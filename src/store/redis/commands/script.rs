//! Encodes calls to `add.lua` and `charge.lua`, and decodes their replies. The head of each script
//! describes its records.

use std::sync::LazyLock;

use hashbrown::HashMap;
use redis::{Cmd, Script, Value};

use super::op::{Op, Strategy};
use crate::store::charge::{Outcome, Outcomes, Role, Verb};
use crate::store::redis::clock::ClockRepairs;

const ADD_SOURCE: &str = include_str!("add.lua");
const CHARGE_SOURCE: &str = concat!(include_str!("leases.lua"), include_str!("charge.lua"));
static ADD_SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(ADD_SOURCE));
static CHARGE_SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(CHARGE_SOURCE));

const CHARGE_BYTES: usize = 54;
const OUTCOME_BYTES: usize = 18;
/// These are the flags of a charge.
const MAY_REPAIR: u8 = 1;
const HAS_LEASE: u8 = 2;
/// These are the flags in an outcome's first byte.
const OVER: u8 = 1;
const WAS_AHEAD: u8 = 2;
/// Only a request that spans shards needs this verb, so only `charge.lua` knows it.
const UNDO: u8 = 4;
/// Only a note needs this verb.
const SET: u8 = 5;

/// How the reply to a script call is decoded. There is one format for each [`Strategy`].
pub enum ReplyFormat {
    /// For each op, the index of its counter's total, and how much later ops added to that.
    Sum(Vec<(usize, u64)>),
    Take,
    General,
}

/// The `KEYS` of a script call, and the packed records and leases that are its arguments.
struct Arguments<'a> {
    keys: Vec<&'a str>,
    key_indexes: HashMap<&'a str, usize>,
    records: Vec<u8>,
    leases: Vec<u8>,
}

/// Makes one script call for all of these requests. The call carries the script's source if
/// `with_source` is set, and its digest if not.
pub fn encode<'a>(
    requests: impl DoubleEndedIterator<Item = &'a [Op]> + Clone,
    strategy: Strategy,
    with_source: bool,
) -> (Cmd, ReplyFormat) {
    let op_count = requests.clone().map(<[Op]>::len).sum();
    let mut arguments = Arguments {
        keys: Vec::with_capacity(op_count),
        key_indexes: HashMap::with_capacity(if strategy == Strategy::Take { 0 } else { op_count }),
        records: Vec::with_capacity(op_count * CHARGE_BYTES),
        leases: Vec::new(),
    };
    let (source, script, format) = match strategy {
        Strategy::Sum => {
            let shares = arguments.push_sums(requests.flatten(), op_count);
            (ADD_SOURCE, &ADD_SCRIPT, ReplyFormat::Sum(shares))
        }
        Strategy::Take => {
            arguments.push_takes(requests);
            (ADD_SOURCE, &ADD_SCRIPT, ReplyFormat::Take)
        }
        Strategy::General => {
            arguments.push_charges(requests);
            (CHARGE_SOURCE, &CHARGE_SCRIPT, ReplyFormat::General)
        }
    };

    let Arguments { keys, records, leases, .. } = arguments;
    let key_bytes: usize = keys.iter().map(|key| key.len()).sum();
    let mut command =
        Cmd::with_capacity(keys.len() + 5, key_bytes + records.len() + leases.len() + 64);
    if with_source {
        command.arg("EVAL").arg(source);
    } else {
        command.arg("EVALSHA").arg(script.get_hash());
    }
    command.arg(keys.len()).arg(keys).arg(records);
    if !leases.is_empty() {
        command.arg(leases);
    }
    (command, format)
}

/// Makes a call to each script, by its source, that does nothing. Unlike `SCRIPT LOAD`, it passes
/// through proxies and needs no further right.
pub fn empty_calls(keys: &[String]) -> [Cmd; 2] {
    [ADD_SOURCE, CHARGE_SOURCE]
        .map(|source| redis::cmd("EVAL").arg((source, keys.len(), keys, "")).clone())
}

impl<'a> Arguments<'a> {
    /// Writes one record of `add.lua` for each counter, and returns each op's share of its sum.
    fn push_sums(
        &mut self,
        ops: impl DoubleEndedIterator<Item = &'a Op>,
        op_count: usize,
    ) -> Vec<(usize, u64)> {
        let mut sums = Vec::with_capacity(op_count);
        let mut shares = Vec::with_capacity(op_count);
        // The ops are taken backwards, so that a sum so far is what the later ops add.
        for op in ops.rev() {
            let index = self.key_index(op);
            if index == sums.len() {
                sums.push((0, op.lifetime_ms()));
            }
            let (sum, _) = &mut sums[index];
            shares.push((index, *sum));
            *sum += op.cost;
        }
        shares.reverse();
        for (sum, lifetime) in sums {
            self.push_numbers([sum, lifetime, u64::MAX]);
            // Nothing is given back, and each sum is a request by itself.
            self.records.extend([0, 1]);
        }
        shares
    }

    /// Writes one record of `add.lua` for each op.
    fn push_takes(&mut self, requests: impl Iterator<Item = &'a [Op]>) {
        for ops in requests {
            for (index, op) in ops.iter().enumerate() {
                let ceiling = if op.role == Role::Enforce { op.capacity } else { u64::MAX };
                let request_size = if index + 1 == ops.len() { ops.len() as u8 } else { 0 };
                self.keys.push(&op.key);
                self.push_numbers([op.cost, op.lifetime_ms(), ceiling]);
                self.records.extend([(op.verb == Verb::Take).into(), request_size]);
            }
        }
    }

    /// Writes one record of `charge.lua` for each op.
    fn push_charges(&mut self, requests: impl Iterator<Item = &'a [Op]>) {
        for ops in requests {
            for (index, op) in ops.iter().enumerate() {
                let verb = match op {
                    Op { is_undo: true, .. } => UNDO,
                    Op { overwrites: true, .. } => SET,
                    _ => op.verb as u8,
                };
                let is_last = index + 1 == ops.len();
                let lua_key_index = self.key_index(op) as u64 + 1;
                self.records.extend([
                    op.algorithm as u8,
                    verb,
                    is_last.into(),
                    (u8::from(op.may_repair) * MAY_REPAIR)
                        | (u8::from(op.lease.is_some()) * HAS_LEASE),
                ]);
                self.records.extend(role_number(op.role).to_le_bytes());
                self.push_numbers([op.cost, op.capacity, op.rate]);
                self.push_numbers([op.span_ms, op.now_ms, lua_key_index]);
                if let Some(lease) = op.lease {
                    self.leases.extend(lease.to_bytes());
                }
            }
        }
    }

    /// Returns the index of the op's key in `KEYS`, to which it is added the first time.
    fn key_index(&mut self, op: &'a Op) -> usize {
        *self.key_indexes.entry(&op.key).or_insert_with(|| {
            self.keys.push(&op.key);
            self.keys.len() - 1
        })
    }

    /// Lua's numbers are doubles.
    fn push_numbers(&mut self, numbers: [u64; 3]) {
        for number in numbers {
            self.records.extend((number as f64).to_le_bytes());
        }
    }
}

/// The number by which `charge.lua` knows a role.
fn role_number(role: Role) -> u16 {
    match role {
        Role::Enforce => 0,
        Role::Observe => 1,
        Role::Group(group) => group.saturating_add(2),
    }
}

/// Decodes a fixed window's total, as `add.lua` gives it.
fn parse_total(reply: &Value) -> Option<u64> {
    let Value::Int(total) = reply else { return None };
    Some(u64::try_from(*total).unwrap_or(0))
}

impl ReplyFormat {
    /// Decodes the outcomes of the request whose ops start at `first_op` among those of the script
    /// call. It returns `None` if the reply is not one that the script gives.
    pub fn decode(
        &self,
        reply: &Value,
        first_op: usize,
        ops: &[Op],
        repairs: &ClockRepairs,
    ) -> Option<Outcomes> {
        let range = first_op..first_op + ops.len();
        let mut outcomes = Outcomes::with_capacity(ops.len());
        match (self, reply) {
            (Self::Sum(shares), Value::Array(totals)) => {
                for (op, &(index, added_later)) in ops.iter().zip(shares.get(range)?) {
                    outcomes.push(op.outcome_in_sum(parse_total(totals.get(index)?)?, added_later));
                }
            }
            (Self::Take, Value::Array(totals)) => {
                let totals = totals.get(range)?;
                let is_denied = ops.iter().zip(totals).any(|(op, total)| {
                    op.role == Role::Enforce && parse_total(total) > Some(op.capacity)
                });
                for (op, total) in ops.iter().zip(totals) {
                    outcomes.push(op.outcome_at(parse_total(total)?, is_denied));
                }
            }
            (Self::General, Value::BulkString(bytes)) => {
                for (op, record) in ops.iter().zip(bytes.as_chunks().0.get(range)?) {
                    outcomes.push(decode_outcome(op, record, repairs)?);
                }
            }
            _ => return None,
        }
        Some(outcomes)
    }
}

/// Decodes one record of `charge.lua`'s reply, and records the clock repair that it may report.
fn decode_outcome(
    op: &Op,
    [flags, expired, numbers @ ..]: &[u8; OUTCOME_BYTES],
    repairs: &ClockRepairs,
) -> Option<Outcome> {
    let (&[used, reset_ms], _) = numbers.as_chunks() else { return None };
    if flags & WAS_AHEAD != 0 {
        if op.may_repair {
            repairs.record(&op.key, op.now_ms + op.span_ms);
        } else {
            repairs.warn_of_lasting_skew();
        }
    }
    Some(Outcome {
        over: flags & OVER != 0,
        used: f64::from_le_bytes(used) as u64,
        reset_ms: f64::from_le_bytes(reset_ms) as u64,
        expired: *expired,
    })
}

#[cfg(test)]
mod with_redis {
    use super::*;
    use crate::policy::{Algorithm, Cost, Entry, Limit, Rule, Timestamp, Unit};
    use crate::store::charge::MAX_COUNT;
    use crate::store::{Charge, Key};
    use crate::support::redis::Redis;

    /// This code goes before a script, and fails it if it hands Redis anything but text.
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
            let (limit, now) =
                (Limit::new(u32::MAX.into(), Unit::Day, algorithm), Timestamp(1 << 40));
            let key = Key::new("d", &Rule::default(), &[] as &[Entry], limit, now);
            let charge =
                Charge { role: Role::Enforce, ..Charge::observing(key, limit, Cost::Check) };
            let request = [Op::new("", &charge, step, now)];
            let (command, _) =
                encode([&request[..]].into_iter(), Strategy::for_request(&request), true);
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
