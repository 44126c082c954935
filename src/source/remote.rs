//! Tracks whether a remote source of config can be reached, and logs each change once.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use tracing::{info, warn};

use crate::config::one_line;

/// An outage's causes are each logged once, up to this many.
const MAX_CAUSES: usize = 8;

/// The state of the connection to Kubernetes or to the xDS server.
pub struct RemoteStatus {
    /// The source's name in metrics.
    pub source: &'static str,
    /// This is true until the source has handed in its documents once.
    is_awaited: AtomicBool,
    /// This is true until the last good versions that those documents lack have been looked for.
    is_restoring: AtomicBool,
    state: Mutex<State>,
}

enum State {
    Untried,
    Connected,
    Lost { since: Instant, causes: Vec<String> },
}

impl RemoteStatus {
    pub(super) fn new(source: &'static str) -> Self {
        Self {
            source,
            is_awaited: AtomicBool::new(true),
            is_restoring: AtomicBool::new(true),
            state: Mutex::new(State::Untried),
        }
    }

    pub fn is_awaited(&self) -> bool {
        self.is_awaited.load(Relaxed)
    }

    pub fn is_restoring(&self) -> bool {
        self.is_restoring.load(Relaxed)
    }

    pub fn mark_restored(&self) {
        self.is_restoring.store(false, Relaxed);
    }

    pub fn is_connected(&self) -> bool {
        matches!(*self.state.lock(), State::Connected)
    }

    pub(super) fn mark_delivered(&self) {
        self.is_awaited.store(false, Relaxed);
    }

    /// `cause` starts with the source's name. Only the first cause of an outage is a warning, since a
    /// server that stops breaks the stream in one way and then refuses connections in another.
    pub(super) fn mark_lost(&self, cause: &str) {
        let cause = one_line(cause);
        let mut state = self.state.lock();
        match &mut *state {
            State::Lost { causes, .. } => {
                if !causes.contains(&cause) && causes.len() < MAX_CAUSES {
                    info!("still no contact with {cause}");
                    causes.push(cause);
                }
            }
            State::Untried | State::Connected => {
                let effect = if self.is_awaited() {
                    "its rules are not in force yet"
                } else {
                    "its last config stays in force"
                };
                warn!("{effect}, since there is no contact with {cause}");
                *state = State::Lost { since: Instant::now(), causes: vec![cause] };
            }
        }
    }

    /// Returns whether the source was not connected before.
    pub(super) fn mark_connected(&self) -> bool {
        match std::mem::replace(&mut *self.state.lock(), State::Connected) {
            State::Connected => false,
            State::Untried => true,
            State::Lost { since, .. } => {
                info!(source = self.source, "contact is back after {:.1?}", since.elapsed());
                true
            }
        }
    }
}
