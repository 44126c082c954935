//! Remembers that a node is failing, so that callers are answered at once.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tracing::{error, info};

use crate::store::redis::client::Failure;

/// A circuit breaker for one lane. It is closed while the node works.
pub struct Breaker {
    /// The node's name in logs and in the status.
    pub node: String,
    /// This is set until the first connection and during an outage, so a healthy call takes no lock.
    open: AtomicBool,
    /// When the outage began, and its latest cause.
    outage: Mutex<Option<(Instant, Failure)>>,
    /// Whether the first attempt to connect has ended.
    tried: watch::Sender<bool>,
}

impl Breaker {
    pub fn new(node: String) -> Self {
        Self {
            node,
            open: AtomicBool::new(true),
            outage: Mutex::new(None),
            tried: watch::Sender::new(false),
        }
    }

    pub fn is_closed(&self) -> bool {
        !self.open.load(Ordering::Acquire)
    }

    /// Whether the breaker is open because a reply is overdue.
    pub fn is_silent(&self) -> bool {
        !self.is_closed() && self.failure() == Some(Failure::Timeout)
    }

    /// Marks the lane as not connected, although nothing has failed.
    pub fn suspend(&self) {
        self.open.store(true, Ordering::Release);
    }

    /// Refuses a call while the node is failing, unless the node has merely been silent for less
    /// time than this call is willing to wait.
    pub fn admit(&self, timeout: Duration) -> Result<(), Failure> {
        if self.is_closed() {
            return Ok(());
        }
        match &*self.outage.lock() {
            Some((since, Failure::Timeout)) if since.elapsed() < timeout => Ok(()),
            Some((_, failure)) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    /// Opens the breaker. An outage that is under way keeps its start.
    pub fn trip(&self, since: Instant, failure: Failure) {
        let mut outage = self.outage.lock();
        if outage.as_ref().is_none_or(|(_, known)| *known != failure) {
            error!(node = %self.node, "the store is failing: {failure}");
        }
        let start = outage.as_ref().map_or(since, |(start, _)| *start);
        *outage = Some((start, failure));
        self.open.store(true, Ordering::Release);
        self.tried.send_replace(true);
    }

    pub fn reset(&self) {
        if !self.is_closed() {
            let mut outage = self.outage.lock();
            self.open.store(false, Ordering::Release);
            if let Some((since, _)) = outage.take() {
                info!(node = %self.node, "the store is back after {:.1?}", since.elapsed());
            }
        }
    }

    pub fn connected(&self) {
        self.reset();
        self.tried.send_replace(true);
    }

    /// Waits until the first attempt to connect has ended, either way.
    pub async fn first_attempt(&self) {
        let _ = self.tried.subscribe().wait_for(|tried| *tried).await;
    }

    pub fn failure(&self) -> Option<Failure> {
        self.outage.lock().as_ref().map(|(_, failure)| failure.clone())
    }
}
