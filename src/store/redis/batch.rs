//! One round trip: many requests out, and each one's answer back to its caller.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{RedisError, Value};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::failure::Failure;
use super::script::{self, Op};
use crate::store::{Outcomes, StoreError};

/// One request's charges on one node.
pub struct Job {
    pub ops: SmallVec<[Op; 1]>,
    /// The node is importing the key's slot, and must be told that we know.
    pub asking: bool,
    pub timeout: Duration,
    pub reply: oneshot::Sender<Result<Outcomes, Refusal>>,
}

#[derive(Clone, Debug)]
pub enum Refusal {
    /// Nothing was counted: a cluster keeps the key at this `host:port`, for good or for now.
    Redirect {
        to: String,
        for_now: bool,
    },
    Failed(StoreError),
}

impl<E: Into<StoreError>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// Sends the jobs and answers them. A call may touch only one cluster slot, so where the node is
/// `sharded` each job is a call of its own in one pipeline.
///
/// Jobs are sent again only when Redis says that it did not run them.
pub async fn send(
    connection: &mut MultiplexedConnection,
    jobs: Vec<Job>,
    sharded: bool,
) -> Result<(), Failure> {
    let mut calls: Vec<Vec<Job>> =
        if sharded { jobs.into_iter().map(|job| vec![job]).collect() } else { vec![jobs] };
    let mut failure = None;
    let mut forgotten = false;
    while !calls.is_empty() {
        let mut pipeline = redis::Pipeline::with_capacity(calls.len());
        for jobs in &calls {
            if jobs[0].asking {
                pipeline.cmd("ASKING");
            }
            pipeline.add_command(script::call(jobs.iter().map(|job| &job.ops[..]), forgotten));
        }
        let mut replies = match connection.send_packed_commands(&pipeline, 0, pipeline.len()).await
        {
            Ok(replies) => replies.into_iter(),
            Err(error) => return Err(fail(calls.into_iter().flatten(), error.into())),
        };

        for jobs in std::mem::take(&mut calls) {
            match replies.nth(usize::from(jobs[0].asking)) {
                Some(Value::BulkString(reply)) => answer(jobs, &reply),
                Some(Value::ServerError(error)) if error.code() == "NOSCRIPT" && !forgotten => {
                    calls.push(jobs)
                }
                Some(Value::ServerError(error)) => {
                    failure = refuse(jobs, error.into(), sharded).or(failure)
                }
                _ => {
                    failure =
                        Some(fail(jobs, Failure::broken("the reply is not one that Redis gives")))
                }
            }
        }
        forgotten = true;
    }
    failure.map_or(Ok(()), Err)
}

fn answer(jobs: Vec<Job>, reply: &[u8]) {
    let mut outcomes = script::outcomes(reply);
    for job in jobs {
        let answer = match outcomes.len() >= job.ops.len() {
            true => Ok(outcomes.by_ref().take(job.ops.len()).collect()),
            false => Err(Failure::broken("the reply is too short").into()),
        };
        let _ = job.reply.send(answer);
    }
}

/// Passes an error on, and returns it if it is the node's fault.
fn refuse(jobs: Vec<Job>, error: RedisError, sharded: bool) -> Option<Failure> {
    let Some((to, _)) = error.redirect_node().filter(|_| sharded) else {
        return Some(fail(jobs, error.into()));
    };
    for job in jobs {
        let _ = job
            .reply
            .send(Err(Refusal::Redirect { to: to.into(), for_now: error.code() == Some("ASK") }));
    }
    None
}

pub fn fail(jobs: impl IntoIterator<Item = Job>, failure: Failure) -> Failure {
    for job in jobs {
        let _ = job.reply.send(Err(failure.clone().into()));
    }
    failure
}
