//! Remembers that a node is failing, so that callers are answered at once.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::{error, info};

use super::failure::Failure;

pub struct Breaker {
    pub node: String,
    /// Until the first connection, and while `outage` is set. A healthy call takes no lock.
    open: AtomicBool,
    outage: Mutex<Option<(Instant, Failure)>>,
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

    pub fn is_sound(&self) -> bool {
        !self.open.load(Ordering::Acquire)
    }

    /// Refuses a call while the node is failing, unless the node has merely been silent for less
    /// time than this call is willing to wait.
    pub fn admit(&self, timeout: Duration) -> Result<(), Failure> {
        if self.is_sound() {
            return Ok(());
        }
        match &*self.outage.lock() {
            Some((since, Failure::Silent)) if since.elapsed() < timeout => Ok(()),
            Some((_, failure)) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    pub fn trip(&self, since: Instant, failure: Failure) {
        let mut outage = self.outage.lock();
        if outage.as_ref().is_none_or(|(_, known)| *known != failure) {
            error!(node = %self.node, "the store is failing: {failure}");
        }
        *outage = Some((outage.as_ref().map_or(since, |(earlier, _)| *earlier), failure));
        self.open.store(true, Ordering::Release);
        self.tried.send_replace(true);
    }

    pub fn reset(&self) {
        if !self.is_sound() {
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
