//! When a connection should end: it is old, idle or no longer wanted.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;

use super::{Phase, stopping};
use crate::timing::when_woken;

/// The timeouts of a port's connections.
#[derive(Clone, Copy, Debug)]
pub struct Lifetimes {
    /// The time allowed for a handshake, for a new connection's first request, and for a request to
    /// arrive whole.
    pub request: Duration,
    pub idle: Duration,
    pub keepalive: Duration,
    pub max_age: Duration,
    /// The time allowed for calls in flight once a connection has been told to go away.
    pub grace: Duration,
}

/// Tracks one connection's age and use, and tells it when to shut down.
pub struct Life {
    pub times: Lifetimes,
    used: AtomicBool,
    has_notice: AtomicBool,
}

impl Life {
    pub fn new(times: Lifetimes) -> Self {
        Self { times, used: AtomicBool::new(false), has_notice: AtomicBool::new(false) }
    }

    pub fn note_request(&self) {
        self.used.store(true, Relaxed);
    }

    /// This is true once, when the connection should tell its client to go away. The connection
    /// must ask at each poll.
    pub fn take_notice(&self) -> bool {
        self.has_notice.swap(false, Relaxed)
    }

    /// Runs a connection until it ends, or its grace period has passed.
    pub async fn bound<E>(
        &self,
        connection: impl Future<Output = Result<(), E>>,
        mut phase: watch::Receiver<Phase>,
    ) -> Result<(), E> {
        let end = async {
            tokio::select! {
                () = stopping(&mut phase) => {}
                () = self.unused() => {}
                // The age has jitter, or a client's connections would all be replaced at once.
                () = sleep(self.times.max_age.mul_f64(0.9 + fastrand::f64() / 10.0)) => {}
            }
            self.has_notice.store(true, Relaxed);
            // Even with no grace, the connection gets a turn to pass the notice on.
            tokio::task::yield_now().await;
            sleep(self.times.grace).await;
        };
        tokio::select! {
            biased;
            () = when_woken(end) => Ok(()),
            result = connection => result,
        }
    }

    async fn unused(&self) {
        sleep(self.times.request.min(self.times.idle)).await;
        while self.used.swap(false, Relaxed) {
            sleep(self.times.idle).await;
        }
    }
}
