//! Calls to `charge.lua`: what goes in, and what comes back.

use std::sync::LazyLock;

use redis::{Cmd, Script};

use crate::policy::{Algorithm, Timestamp};
use crate::store::charge::{Charge, Outcome, Verb};

const SOURCE: &str = include_str!("charge.lua");
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));

const CHARGE_BYTES: usize = 44;
const OUTCOME_BYTES: usize = 17;
/// Only a request that spans cluster slots needs this verb, so only the script knows it.
const UNDO: u8 = 4;

/// One charge, ready for the wire.
pub struct Op {
    key: String,
    record: [u8; CHARGE_BYTES],
}

impl Op {
    pub fn new(prefix: &str, charge: &Charge, (verb, cost): (Verb, u64), now: Timestamp) -> Self {
        let limit = charge.limit;
        let span = match limit.algorithm {
            Algorithm::FixedWindow => limit.period.window(now).end - now.0,
            _ => limit.period.millis(),
        };
        let mut record = [0; CHARGE_BYTES];
        record[..3].copy_from_slice(&[limit.algorithm as u8, verb as u8, charge.role as u8]);
        let numbers = [cost, limit.capacity.into(), limit.amount.into(), span, now.0];
        for (field, number) in record[4..].chunks_exact_mut(8).zip(numbers) {
            field.copy_from_slice(&(number as f64).to_le_bytes());
        }
        Self { key: [prefix, charge.key.as_str()].concat(), record }
    }

    /// Takes back what this op took in an earlier round trip, never more.
    pub fn undone(mut self) -> Self {
        self.record[1] = UNDO;
        self
    }

    pub fn key(&self) -> &str {
        &self.key
    }
}

/// One call for all of these requests. It carries the script's source if Redis has `forgotten` it.
pub fn call<'a>(requests: impl Iterator<Item = &'a [Op]> + Clone, forgotten: bool) -> Cmd {
    let (count, key_bytes) = requests
        .clone()
        .flatten()
        .fold((0, 0), |(count, bytes), op| (count + 1, bytes + op.key.len()));
    let mut command = Cmd::with_capacity(count + 4, key_bytes + count * CHARGE_BYTES + 64);
    match forgotten {
        true => command.arg("EVAL").arg(SOURCE),
        false => command.arg("EVALSHA").arg(SCRIPT.get_hash()),
    };
    command.arg(count);
    let mut records = Vec::with_capacity(count * CHARGE_BYTES);
    for ops in requests {
        for (index, op) in ops.iter().enumerate() {
            command.arg(&op.key);
            records.extend_from_slice(&op.record);
            let last_of_request = records.len() - CHARGE_BYTES + 3;
            records[last_of_request] = u8::from(index + 1 == ops.len());
        }
    }
    command.arg(records);
    command
}

pub fn outcomes(reply: &[u8]) -> impl ExactSizeIterator<Item = Outcome> {
    let number = |bytes: &[u8]| f64::from_le_bytes(bytes.try_into().unwrap_or_default()) as u64;
    reply.chunks_exact(OUTCOME_BYTES).map(move |record| Outcome {
        over: record[0] == 1,
        used: number(&record[1..9]),
        reset_ms: number(&record[9..]),
    })
}
