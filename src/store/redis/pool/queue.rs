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
    /// When a job last had to wait because the window was full.
    held_back_at: Option<Instant>,
}

impl Queue {
    pub fn new(jobs: mpsc::Receiver<Job>) -> Self {
        Self { first: None, rest: jobs, held_back_at: None }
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

    pub fn note_held_back(&mut self, now: Instant) {
        self.held_back_at = Some(now);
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
        let mut charges = 0;
        while charges < most_charges
            && let Some(job) = self.pop()
        {
            let waited = now - job.deadline.start;
            // In a standing queue each job would leave at its last moment, and any jitter would make
            // them all late. So there a job may wait for only a quarter of its spare time.
            let is_standing = self.held_back_at.is_some_and(|at| now - at < job.deadline.timeout);
            let margin = if is_standing { waited * 3 } else { Duration::ZERO };
            if job.reply.is_closed() || waited + round_trip + margin > job.deadline.timeout {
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
