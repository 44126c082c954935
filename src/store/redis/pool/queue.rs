//! The lane's end of its queue. It makes batches, and sheds the requests that would be late.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::window::Window;
use crate::store::StoreError;
use crate::store::redis::commands::{Job, JobError, reject_all};

/// The jobs that wait for a lane, oldest first.
pub struct Queue {
    /// A channel cannot be waited on without taking from it, so what was taken stays here.
    first: Option<Job>,
    rest: mpsc::Receiver<Job>,
}

impl Queue {
    pub fn new(jobs: mpsc::Receiver<Job>) -> Self {
        Self { first: None, rest: jobs }
    }

    pub fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.len()
    }

    /// Whether the callers' end has been dropped.
    pub fn is_closed(&self) -> bool {
        self.rest.is_closed()
    }

    /// Whether a job is waiting. If one is, the channel holds only those behind it.
    pub fn has_job(&mut self) -> bool {
        if self.first.is_none() {
            self.first = self.rest.try_recv().ok();
        }
        self.first.is_some()
    }

    /// Waits for a job, and returns false if none will ever come.
    pub async fn wait(&mut self) -> bool {
        if self.first.is_none() {
            self.first = self.rest.recv().await;
        }
        self.first.is_some()
    }

    pub fn reject_all(&mut self, error: &JobError) {
        reject_all(std::iter::from_fn(|| self.pop()), error);
    }

    /// Takes no more jobs, and answers those that are waiting with the error.
    pub async fn close(&mut self, error: &JobError) {
        self.rest.close();
        while self.wait().await {
            self.reject_all(error);
        }
    }

    /// Takes the next batch that the window allows. It drops the jobs whose callers have gone, and
    /// fails those that the round trip would make late.
    pub fn next_batch(&mut self, window: &Window, now: Instant) -> Vec<Job> {
        let (most_charges, round_trip) = (window.batch_limit(), window.expected_round_trip());
        let mut batch = Vec::with_capacity(self.len().min(most_charges));
        let mut excess = self.len().saturating_sub(window.available());
        let mut charges = 0;
        while charges < most_charges
            && let Some(job) = self.pop()
        {
            let waited = now - job.deadline.start;
            // When not all can leave, the oldest would each be sent at its last moment, and any
            // jitter would make them all late. So they may then use only half of their spare time.
            let margin = if excess > 0 { waited } else { Duration::ZERO };
            if job.reply.is_closed() || waited + round_trip + margin > job.deadline.timeout {
                excess = excess.saturating_sub(1);
                reject_all([job], &StoreError::Overloaded.into());
                continue;
            }
            charges += job.ops.len();
            batch.push(job);
        }
        batch
    }

    fn pop(&mut self) -> Option<Job> {
        self.first.take().or_else(|| self.rest.try_recv().ok())
    }
}
