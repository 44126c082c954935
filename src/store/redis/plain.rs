//! Adds to one fixed window without a script, where a script call could serve only that counter.

use std::hash::BuildHasher;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use hashbrown::DefaultHashBuilder;
use redis::{Cmd, Pipeline, ServerError, Value};
use smallvec::smallvec;

use super::batch::Job;
use super::script::{counted, total};

const REMEMBERED: usize = 1 << 16;

/// The keys that were made lately, by part of their hashes. It may be wrong either way.
#[derive(Default)]
pub struct Made {
    marks: OnceLock<Box<[AtomicU32]>>,
    hasher: DefaultHashBuilder,
}

impl Made {
    /// Remembers the key, and says whether it did not already.
    fn insert(&self, key: &str) -> bool {
        let marks = self.marks.get_or_init(|| (0..REMEMBERED).map(|_| AtomicU32::new(0)).collect());
        let hash = self.hasher.hash_one(key);
        let (place, mark) = (&marks[hash as usize % REMEMBERED], (hash >> 32) as u32);
        // Most are known, and a write would take the line from the other cores.
        place.load(Relaxed) != mark && place.swap(mark, Relaxed) != mark
    }
}

/// Adds the increment, and says whether a command that makes the key goes before it. That gives a new
/// key its lifetime first, so that a connection which is cut leaves nothing that never expires.
pub fn write(jobs: &[Job], made: &Made, pipeline: &mut Pipeline) -> bool {
    let (op, sum) = (&jobs[0].ops[0], sum(jobs));
    let is_new = made.insert(&op.key);
    if is_new {
        pipeline.cmd("SET").arg((&op.key, "0", "NX", "PX", op.lifetime()));
    }
    let mut add = Cmd::with_capacity(3, op.key.len() + 24);
    match sum {
        1 => add.arg(("INCR", &op.key)),
        _ => add.arg(("INCRBY", &op.key, sum)),
    };
    pipeline.add_command(add);
    is_new
}

/// Whether the key holds something that only `add.lua` can mend.
pub fn is_foreign(error: &ServerError) -> bool {
    let says = |words| error.details().is_some_and(|details| details.contains(words));
    error.code() == "WRONGTYPE" || says("not an integer") || says("overflow")
}

/// If the increment itself may have made the key, as when Redis has lost it, this gives a command that
/// sets its lifetime.
pub fn answer(jobs: Vec<Job>, was_made: bool, reply: &Value) -> Option<Cmd> {
    let (op, mut later, total) = (&jobs[0].ops[0], sum(&jobs), total(reply));
    let expiry = (total == Some(later) && !was_made)
        .then(|| redis::cmd("PEXPIRE").arg((&op.key, op.lifetime())).clone());
    for job in jobs {
        later -= job.ops[0].cost;
        let outcome = total.map(|total| counted(&job.ops[0], total.saturating_sub(later), false));
        job.answer(outcome.map(|outcome| smallvec![outcome]));
    }
    expiry
}

fn sum(jobs: &[Job]) -> u64 {
    jobs.iter().map(|job| job.ops[0].cost).sum()
}
