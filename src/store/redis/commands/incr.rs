//! Adds to fixed windows with `INCR`, where a script call could serve only one counter.
//!
//! A key that may be new is first created with its lifetime. If an increment creates a key all the
//! same, because Redis has lost it, a `PEXPIRE` follows.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::{DefaultHashBuilder, HashMap};
use parking_lot::Mutex;
use redis::{Cmd, Pipeline, ServerError, Value};
use smallvec::smallvec;

use super::job::Job;
use super::script::parse_total;

const FINGERPRINTS: usize = 1 << 16;
const MAX_PENDING_EXPIRIES: usize = 16_384;

/// What is known about the lifetimes of one node's keys.
#[derive(Default)]
pub struct KeyLifetimes {
    /// Part of the hash of each key that was created lately. The table may be wrong either way.
    created: OnceLock<Box<[AtomicU32]>>,
    hasher: DefaultHashBuilder,
    /// The keys that may lack a lifetime, each with the one that it should have.
    pending: Mutex<HashMap<String, u64>>,
}

impl KeyLifetimes {
    /// Remembers the key, and returns whether it is new.
    fn remember(&self, key: &str) -> bool {
        let created =
            self.created.get_or_init(|| (0..FINGERPRINTS).map(|_| AtomicU32::new(0)).collect());
        let hash = self.hasher.hash_one(key);
        let slot = &created[hash as usize % FINGERPRINTS];
        let fingerprint = (hash >> 32) as u32;
        // The load comes first, because a write would take the cache line from the other cores.
        slot.load(Relaxed) != fingerprint && slot.swap(fingerprint, Relaxed) != fingerprint
    }

    /// Has the next round trip set the lifetime of these jobs' counter.
    fn expire_later(&self, jobs: &[Job]) {
        let op = &jobs[0].ops[0];
        let mut pending = self.pending.lock();
        if pending.len() < MAX_PENDING_EXPIRIES {
            pending.insert(op.key.clone(), op.lifetime_ms());
        }
    }
}

/// The increments of one round trip.
pub struct IncrBatch<'a> {
    lifetimes: &'a KeyLifetimes,
    /// Each group holds the jobs of one counter.
    groups: Vec<Vec<Job>>,
    /// For each group, whether a `SET NX` was sent before its increment.
    are_new: Vec<bool>,
    /// The pending lifetimes that this round trip sets.
    expiries: HashMap<String, u64>,
}

impl<'a> IncrBatch<'a> {
    pub fn new(lifetimes: &'a KeyLifetimes, groups: Vec<Vec<Job>>) -> Self {
        Self { lifetimes, groups, are_new: Vec::new(), expiries: HashMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty() && self.lifetimes.pending.lock().is_empty()
    }

    pub fn encode(&mut self, pipeline: &mut Pipeline) {
        for jobs in &self.groups {
            let op = &jobs[0].ops[0];
            let is_new = self.lifetimes.remember(&op.key);
            if is_new {
                pipeline.cmd("SET").arg((&op.key, "0", "NX", "PX", op.lifetime_ms()));
            }
            let mut increment = Cmd::with_capacity(3, op.key.len() + 24);
            match total_cost(jobs) {
                1 => increment.arg(("INCR", &op.key)),
                cost => increment.arg(("INCRBY", &op.key, cost)),
            };
            pipeline.add_command(increment);
            self.are_new.push(is_new);
        }
        self.expiries.extend(self.lifetimes.pending.lock().drain());
        for (key, lifetime) in &self.expiries {
            pipeline.cmd("PEXPIRE").arg((key, lifetime));
        }
    }

    /// Answers the jobs, and returns the groups that Redis refused.
    pub fn answer(
        &mut self,
        mut replies: impl Iterator<Item = Value>,
    ) -> Vec<(Vec<Job>, ServerError)> {
        self.expiries.clear();
        let mut refused = Vec::new();
        for (jobs, is_new) in self.groups.drain(..).zip(self.are_new.drain(..)) {
            let was_created_by_set = is_new && replies.next() == Some(Value::Okay);
            let total = match replies.next().unwrap_or(Value::Nil) {
                Value::ServerError(error) => {
                    refused.push((jobs, error));
                    continue;
                }
                reply => parse_total(&reply),
            };
            let mut added_later = total_cost(&jobs);
            if !was_created_by_set && total == Some(added_later) {
                self.lifetimes.expire_later(&jobs);
            }
            for job in jobs {
                let op = &job.ops[0];
                added_later -= op.cost;
                let outcomes = total.map(|total| smallvec![op.outcome_in_sum(total, added_later)]);
                job.answer(outcomes);
            }
        }
        refused
    }

    /// Returns the groups that have no reply. Any of their increments may have created its key.
    pub fn abandon(&mut self) -> Vec<Vec<Job>> {
        self.lifetimes.pending.lock().extend(self.expiries.drain());
        for jobs in &self.groups {
            self.lifetimes.expire_later(jobs);
        }
        std::mem::take(&mut self.groups)
    }
}

impl Drop for IncrBatch<'_> {
    fn drop(&mut self) {
        self.abandon();
    }
}

/// Whether an increment failed because its key holds a value that only `add.lua` can replace.
pub fn needs_script(error: &ServerError) -> bool {
    let says = |words| error.details().is_some_and(|details| details.contains(words));
    error.code() == "WRONGTYPE" || says("not an integer") || says("overflow")
}

fn total_cost(jobs: &[Job]) -> u64 {
    jobs.iter().map(|job| job.ops[0].cost).sum()
}
