//! One round trip: many requests out, and each one's answer back to its caller.

use std::time::Duration;

use hashbrown::HashMap;
use redis::aio::MultiplexedConnection;
use redis::{RedisError, Value};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::failure::Failure;
use super::mends::Mends;
use super::op::{Op, Way};
use super::plain::{self, Counts, Keys};
use super::script::{self, Reading};
use super::site::{Layout, Site};
use crate::store::{Outcomes, StoreError};

/// One request's charges on one node.
pub struct Job {
    pub ops: SmallVec<[Op; 1]>,
    pub way: Way,
    /// The node is importing the key's slot, and must be told that we know.
    pub asking: bool,
    pub timeout: Duration,
    pub reply: oneshot::Sender<Result<Outcomes, Refusal>>,
}

impl Job {
    /// `None` is for a reply that makes no sense.
    pub fn answer(self, outcomes: Option<Outcomes>) {
        let odd = || Failure::broken("the reply is not one that the command gives").into();
        let _ = self.reply.send(outcomes.ok_or_else(odd));
    }
}

#[derive(Clone, Debug)]
pub enum Refusal {
    /// Nothing was counted: a cluster keeps the key at this `host:port`, for good or for now.
    Redirect {
        to: String,
        for_now: bool,
    },
    /// Nothing was counted: the store has turned out to be laid out otherwise.
    Misrouted,
    Failed(StoreError),
}

impl<E: Into<StoreError>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// Jobs that are settled together.
pub type Call = Vec<Job>;

/// Sends the jobs and answers them. A call runs on one shard, so where there are several, each
/// counter has a call or plain commands of its own in one pipeline.
///
/// Jobs are sent again only when Redis says that it did not run them.
pub async fn send(
    connection: &mut MultiplexedConnection,
    mut jobs: Vec<Job>,
    site: &Site,
    keys: &Keys,
) -> Result<(), Failure> {
    let layout = site.layout();
    jobs.iter_mut().flat_map(|job| &mut job.ops).for_each(|op| op.consult(&site.mends));
    let (mut calls, counts): (Vec<Call>, Vec<Call>) = match layout {
        Layout::Sharded | Layout::Cluster => {
            turn_away(jobs.extract_if(.., |job| job.ops.len() > 1), &Refusal::Misrouted);
            by_counter(jobs).into_iter().partition(|jobs| jobs[0].asking || way(jobs) > Way::Sums)
        }
        Layout::Whole => (by_way(jobs), Vec::new()),
    };
    let size = calls.len() + counts.len();
    let (mut counts, mut failure, mut is_retry) = (Counts::new(keys, counts), None, false);
    while !(calls.is_empty() && counts.is_empty()) {
        let mut pipeline = redis::Pipeline::with_capacity(size);
        let mut readings = Vec::with_capacity(calls.len());
        for jobs in &calls {
            if jobs[0].asking {
                pipeline.cmd("ASKING");
            }
            let (command, reading) =
                script::call(jobs.iter().map(|job| &job.ops[..]), way(jobs), is_retry);
            pipeline.add_command(command);
            readings.push(reading);
        }
        counts.write(&mut pipeline);
        let mut replies = match connection.send_packed_commands(&pipeline, 0, pipeline.len()).await
        {
            Ok(replies) => replies.into_iter(),
            Err(error) => {
                return Err(fail(
                    calls.into_iter().chain(counts.abandon()).flatten(),
                    error.into(),
                ));
            }
        };

        for (jobs, reading) in std::mem::take(&mut calls).into_iter().zip(readings) {
            match replies.nth(usize::from(jobs[0].asking)).unwrap_or(Value::Nil) {
                Value::ServerError(error) if error.code() == "NOSCRIPT" && !is_retry => {
                    calls.push(jobs)
                }
                Value::ServerError(error) => failure = refuse(jobs, error.into(), site).or(failure),
                reply => answer(jobs, &reading, &reply, &site.mends),
            }
        }
        for (jobs, error) in counts.answer(replies) {
            match plain::is_foreign(&error) {
                true => calls.push(jobs),
                false => failure = refuse(jobs, error.into(), site).or(failure),
            }
        }
        is_retry = true;
    }
    // Behind a proxy an error may be one shard's, which must not stop the others.
    failure.filter(|_| layout != Layout::Sharded).map_or(Ok(()), Err)
}

fn way(jobs: &[Job]) -> Way {
    jobs.iter().map(|job| job.way).max().unwrap_or(Way::Sums)
}

/// Apart, so that a few jobs do not keep the rest from a cheaper way.
fn by_way(mut jobs: Vec<Job>) -> Vec<Call> {
    let mut calls = Vec::with_capacity(1);
    while let Some(first) = jobs.first().map(|job| job.way) {
        let others = jobs.extract_if(1.., |job| job.way != first).collect();
        calls.push(std::mem::replace(&mut jobs, others));
    }
    calls
}

/// Each job has one op.
fn by_counter(jobs: Vec<Job>) -> Vec<Call> {
    let mut counters = HashMap::with_capacity(jobs.len());
    let mut places = Vec::with_capacity(jobs.len());
    for job in &jobs {
        let next = counters.len();
        places.push(*counters.entry((&job.ops[0].key, job.asking)).or_insert(next));
    }
    let mut calls: Vec<Call> = counters.into_iter().map(|_| Vec::with_capacity(1)).collect();
    jobs.into_iter().zip(places).for_each(|(job, place)| calls[place].push(job));
    calls
}

fn answer(jobs: Call, reading: &Reading, reply: &Value, mends: &Mends) {
    let mut first = 0;
    for job in jobs {
        let outcomes = reading.outcomes(reply, first, &job.ops, mends);
        first += job.ops.len();
        job.answer(outcomes);
    }
}

/// Passes an error on, and returns it if it is the node's fault.
fn refuse(jobs: Vec<Job>, error: RedisError, site: &Site) -> Option<Failure> {
    if !site.learn_from(&error) {
        return Some(fail(jobs, error.into()));
    }
    let refusal = error.redirect_node().map_or(Refusal::Misrouted, |(to, _)| Refusal::Redirect {
        to: to.into(),
        for_now: error.code() == Some("ASK"),
    });
    turn_away(jobs, &refusal);
    None
}

pub fn fail(jobs: impl IntoIterator<Item = Job>, failure: Failure) -> Failure {
    turn_away(jobs, &failure.clone().into());
    failure
}

pub fn turn_away(jobs: impl IntoIterator<Item = Job>, refusal: &Refusal) {
    for job in jobs {
        let _ = job.reply.send(Err(refusal.clone()));
    }
}
