//! Adds to one fixed window without a script, where a script call could serve only that counter.

use redis::{Cmd, ServerError, Value};
use smallvec::smallvec;

use super::batch::Job;
use super::script::{counted, total};

/// The key is made first, with its lifetime, so that a connection which is cut between the two leaves
/// nothing that never expires.
pub fn commands(jobs: &[Job]) -> [Cmd; 2] {
    let (op, sum) = (&jobs[0].ops[0], sum(jobs));
    let command = |name| {
        let mut command = Cmd::with_capacity(6, op.key.len() + 32);
        command.arg(name).arg(&op.key);
        command
    };
    let (mut make, mut add) = (command("SET"), command(if sum == 1 { "INCR" } else { "INCRBY" }));
    make.arg(("0", "NX", "PX", op.lifetime()));
    add.arg(Some(sum).filter(|sum| *sum != 1));
    [make, add]
}

/// Whether the key holds something that only `add.lua` can mend.
pub fn is_foreign(error: &ServerError) -> bool {
    let says = |words| error.details().is_some_and(|details| details.contains(words));
    error.code() == "WRONGTYPE" || says("not an integer") || says("overflow")
}

/// Takes the two replies. If the second command may have made the key, as when it expired between
/// them or a proxy swapped them, this gives a command that sets its lifetime.
pub fn answer(jobs: Vec<Job>, made: &Value, reply: &Value) -> Option<Cmd> {
    let (op, mut later, total) = (&jobs[0].ops[0], sum(&jobs), total(reply));
    let expiry = (total == Some(later) && *made != Value::Okay)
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
