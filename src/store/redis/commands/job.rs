//! A request that waits for Redis, and the ways in which it can be answered.

use std::time::Duration;

use smallvec::SmallVec;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::op::{Op, Strategy};
use crate::store::redis::client::Failure;
use crate::store::{Outcomes, StoreError};

/// One request's charges on one node.
pub struct Job {
    pub ops: SmallVec<[Op; 1]>,
    pub strategy: Strategy,
    /// Whether `ASKING` must come first, because the node is importing the key's slot.
    pub asking: bool,
    pub deadline: Deadline,
    pub reply: oneshot::Sender<Result<Outcomes, JobError>>,
}

/// When a request came, and how long it waits for all of its jobs together.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub start: Instant,
    pub timeout: Duration,
}

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self { start: Instant::now(), timeout }
    }

    pub fn end(self) -> Instant {
        self.start + self.timeout
    }
}

/// Why a job has no outcomes.
#[derive(Clone, Debug)]
pub enum JobError {
    /// Nothing was counted, because a cluster keeps the key at this `host:port`. An `ASK` holds
    /// only for this request, and a `MOVED` for good.
    Redirect { to: String, is_ask: bool },
    /// Nothing was counted, because the store has turned out to have another layout.
    Misrouted,
    /// The charges may or may not have been counted.
    Failed(StoreError),
}

impl<E: Into<StoreError>> From<E> for JobError {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl Job {
    /// Answers the caller. `None` means that Redis's reply could not be decoded.
    pub fn answer(self, outcomes: Option<Outcomes>) {
        let malformed = || Failure::other("the reply is not one that the command gives").into();
        let _ = self.reply.send(outcomes.ok_or_else(malformed));
    }
}

/// Answers each job's caller with the error.
pub fn reject_all(jobs: impl IntoIterator<Item = Job>, error: &JobError) {
    for job in jobs {
        let _ = job.reply.send(Err(error.clone()));
    }
}
