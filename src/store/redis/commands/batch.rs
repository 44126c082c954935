//! Sends many requests in one round trip, and gives each caller its answer.

use hashbrown::HashMap;
use redis::aio::MultiplexedConnection;
use redis::{Pipeline, RedisError, Value};

use super::job::{Job, JobError, reject_all};
use super::op::Strategy;
use super::script::{self, ReplyFormat};
use crate::store::redis::client::{Failure, send_all};
use crate::store::redis::clock::ClockRepairs;
use crate::store::redis::detect::SHARD_SAMPLE_SIZE;
use crate::store::redis::shared_state::{Layout, SharedState};

/// Sends the jobs and answers them. It fails if the node is at fault.
///
/// Jobs are settled in groups, each by one script call. A script runs on one shard, so where there
/// are several shards, each counter's jobs are a group. A plain `INCR` would be cheaper there, but
/// only a script creates a key and sets its lifetime in one step. Redis may evict or expire the key
/// between any two commands, and this replica may die between them.
///
/// Jobs are sent again only when Redis says that it did not run them.
pub async fn send_batch(
    connection: &mut MultiplexedConnection,
    mut jobs: Vec<Job>,
    shared: &SharedState,
) -> Result<(), Failure> {
    let layout = shared.layout();
    for op in jobs.iter_mut().flat_map(|job| &mut job.ops) {
        op.may_repair = !shared.clock_repairs.is_recent(&op.key, op.now_ms);
    }
    let mut script_groups = match layout {
        Layout::Sharded | Layout::Cluster => {
            reject_all(jobs.extract_if(.., |job| job.ops.len() > 1), &JobError::Misrouted);
            group_by_counter(jobs)
        }
        Layout::Standalone => group_by_strategy(jobs),
    };
    let mut failure = None;
    let mut is_retry = false;

    while !script_groups.is_empty() {
        let mut pipeline = Pipeline::with_capacity(script_groups.len());
        let mut formats = Vec::with_capacity(script_groups.len());
        for jobs in &script_groups {
            if jobs[0].asking {
                pipeline.cmd("ASKING");
            }
            let requests = jobs.iter().map(|job| &job.ops[..]);
            let (command, format) = script::encode(requests, strategy(jobs), is_retry);
            pipeline.add_command(command);
            formats.push(format);
        }

        let sent = connection.send_packed_commands(&pipeline, 0, pipeline.len()).await;
        let mut replies = match sent {
            Ok(replies) => replies.into_iter(),
            Err(error) => {
                let failure = Failure::from(error);
                let jobs = script_groups.into_iter().flatten();
                reject_all(jobs, &failure.clone().into());
                return Err(failure);
            }
        };

        for (jobs, format) in std::mem::take(&mut script_groups).into_iter().zip(formats) {
            // The reply to `ASKING` is skipped.
            match replies.nth(usize::from(jobs[0].asking)).unwrap_or(Value::Nil) {
                Value::ServerError(error) if error.code() == "NOSCRIPT" && !is_retry => {
                    script_groups.push(jobs)
                }
                Value::ServerError(error) => {
                    failure = reject(jobs, error.into(), shared).or(failure)
                }
                reply => answer(jobs, &format, &reply, &shared.clock_repairs),
            }
        }
        is_retry = true;
    }

    match failure {
        // Behind a proxy an error may be one shard's, which must not stop the others.
        Some(failure) if layout != Layout::Sharded => Err(failure),
        _ => Ok(()),
    }
}

/// Has Redis cache the scripts, so that the first request does not take two round trips. A refusal
/// is no failure here, since a batch sends a script that is missing.
pub async fn load_scripts(
    connection: &mut MultiplexedConnection,
    shared: &SharedState,
) -> Result<(), RedisError> {
    let mut commands = Vec::new();
    match shared.layout() {
        Layout::Cluster => commands.extend(script::empty_calls(&[])),
        // A proxy needs a key to route by, and each of its shards has a cache of its own.
        Layout::Standalone => commands.extend(script::empty_calls(&[shared.random_key()])),
        Layout::Sharded => {
            for _ in 0..SHARD_SAMPLE_SIZE {
                commands.extend(script::empty_calls(&[shared.random_key()]));
            }
        }
    }
    send_all(connection, commands).await?;
    Ok(())
}

/// The cheapest strategy that can settle all of these jobs.
fn strategy(jobs: &[Job]) -> Strategy {
    jobs.iter().map(|job| job.strategy).max().unwrap_or(Strategy::Sum)
}

/// Strategies are kept apart, so that a few jobs do not force a costlier one on the rest.
fn group_by_strategy(mut jobs: Vec<Job>) -> Vec<Vec<Job>> {
    let mut groups = Vec::with_capacity(1);
    while let Some(first) = jobs.first().map(|job| job.strategy) {
        let others = jobs.extract_if(1.., |job| job.strategy != first).collect();
        groups.push(jobs);
        jobs = others;
    }
    groups
}

/// Each job must have exactly one op.
fn group_by_counter(jobs: Vec<Job>) -> Vec<Vec<Job>> {
    let mut group_of_counter = HashMap::with_capacity(jobs.len());
    let mut indexes = Vec::with_capacity(jobs.len());
    for job in &jobs {
        let next = group_of_counter.len();
        indexes.push(*group_of_counter.entry((&job.ops[0].key, job.asking)).or_insert(next));
    }
    let mut groups: Vec<_> = group_of_counter.into_iter().map(|_| Vec::with_capacity(1)).collect();
    for (job, index) in jobs.into_iter().zip(indexes) {
        groups[index].push(job);
    }
    groups
}

fn answer(jobs: Vec<Job>, format: &ReplyFormat, reply: &Value, repairs: &ClockRepairs) {
    let mut first_op = 0;
    for job in jobs {
        let outcomes = format.decode(reply, first_op, &job.ops, repairs);
        first_op += job.ops.len();
        job.answer(outcomes);
    }
}

/// Passes an error on to the callers, and returns it if the node is at fault.
fn reject(jobs: Vec<Job>, error: RedisError, shared: &SharedState) -> Option<Failure> {
    if !shared.learn_layout_from(&error) {
        let failure = Failure::from(error);
        reject_all(jobs, &failure.clone().into());
        return Some(failure);
    }
    let job_error = match error.redirect_node() {
        Some((to, _)) => JobError::Redirect { to: to.into(), is_ask: error.code() == Some("ASK") },
        None => JobError::Misrouted,
    };
    reject_all(jobs, &job_error);
    None
}
