//! Adds to fixed windows without a script, where a script call could serve only one counter.
//!
//! A key that may be new is first made with its lifetime. An increment that makes a key all the
//! same, because Redis has lost it, is followed by a command that sets the lifetime.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::{DefaultHashBuilder, HashMap};
use parking_lot::Mutex;
use redis::{Cmd, Pipeline, ServerError, Value};
use smallvec::smallvec;

use super::batch::{Call, Job};
use super::script::{counted, total};

const REMEMBERED: usize = 1 << 16;
const MAX_OWED: usize = 16_384;

/// What is known of the lifetimes of one node's keys.
#[derive(Default)]
pub struct Keys {
    /// Those that were made lately, by part of their hashes. It may be wrong either way.
    made: OnceLock<Box<[AtomicU32]>>,
    hasher: DefaultHashBuilder,
    /// Those that may lack one, and what it should be.
    owed: Mutex<HashMap<String, u64>>,
}

impl Keys {
    /// Remembers the key, and says whether it did not already.
    fn is_new(&self, key: &str) -> bool {
        let marks = self.made.get_or_init(|| (0..REMEMBERED).map(|_| AtomicU32::new(0)).collect());
        let hash = self.hasher.hash_one(key);
        let (slot, mark) = (&marks[hash as usize % REMEMBERED], (hash >> 32) as u32);
        // A write would take the cache line from the other cores.
        slot.load(Relaxed) != mark && slot.swap(mark, Relaxed) != mark
    }

    fn owe(&self, jobs: &[Job]) {
        let (op, mut owed) = (&jobs[0].ops[0], self.owed.lock());
        if owed.len() < MAX_OWED {
            owed.insert(op.key.clone(), op.lifetime());
        }
    }
}

/// The plain commands of one round trip.
pub struct Counts<'a> {
    keys: &'a Keys,
    /// For each counter, its jobs.
    calls: Vec<Call>,
    are_new: Vec<bool>,
    /// The owed lifetimes that are on their way.
    paying: HashMap<String, u64>,
}

impl<'a> Counts<'a> {
    pub fn new(keys: &'a Keys, calls: Vec<Call>) -> Self {
        Self { keys, calls, are_new: Vec::new(), paying: HashMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.calls.is_empty() && self.keys.owed.lock().is_empty()
    }

    pub fn write(&mut self, pipeline: &mut Pipeline) {
        for jobs in &self.calls {
            let (op, sum) = (&jobs[0].ops[0], sum(jobs));
            let is_new = self.keys.is_new(&op.key);
            if is_new {
                pipeline.cmd("SET").arg((&op.key, "0", "NX", "PX", op.lifetime()));
            }
            let mut add = Cmd::with_capacity(3, op.key.len() + 24);
            match sum {
                1 => add.arg(("INCR", &op.key)),
                _ => add.arg(("INCRBY", &op.key, sum)),
            };
            pipeline.add_command(add);
            self.are_new.push(is_new);
        }
        self.paying.extend(self.keys.owed.lock().drain());
        for (key, lifetime) in &self.paying {
            pipeline.cmd("PEXPIRE").arg((key, lifetime));
        }
    }

    /// Answers the jobs, but for those that Redis refused.
    pub fn answer(&mut self, mut replies: impl Iterator<Item = Value>) -> Vec<(Call, ServerError)> {
        self.paying.clear();
        let mut refused = Vec::new();
        for (jobs, is_new) in self.calls.drain(..).zip(self.are_new.drain(..)) {
            let was_made = is_new && replies.next() == Some(Value::Okay);
            match replies.next().unwrap_or(Value::Nil) {
                Value::ServerError(error) => refused.push((jobs, error)),
                reply => {
                    if !was_made && total(&reply) == Some(sum(&jobs)) {
                        self.keys.owe(&jobs);
                    }
                    share(jobs, total(&reply));
                }
            }
        }
        refused
    }

    /// With no reply, any of the increments may have made its key.
    pub fn abandon(&mut self) -> Vec<Call> {
        self.keys.owed.lock().extend(self.paying.drain());
        self.calls.iter().for_each(|jobs| self.keys.owe(jobs));
        std::mem::take(&mut self.calls)
    }
}

impl Drop for Counts<'_> {
    fn drop(&mut self) {
        self.abandon();
    }
}

/// Whether the key holds something that only `add.lua` can mend.
pub fn is_foreign(error: &ServerError) -> bool {
    let says = |words| error.details().is_some_and(|details| details.contains(words));
    error.code() == "WRONGTYPE" || says("not an integer") || says("overflow")
}

fn share(jobs: Call, total: Option<u64>) {
    let mut later = sum(&jobs);
    for job in jobs {
        later -= job.ops[0].cost;
        let outcome = total.map(|total| counted(&job.ops[0], total.saturating_sub(later), false));
        job.answer(outcome.map(|outcome| smallvec![outcome]));
    }
}

fn sum(jobs: &[Job]) -> u64 {
    jobs.iter().map(|job| job.ops[0].cost).sum()
}
