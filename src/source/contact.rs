//! Whether a remote source of config is being heard, logged once each way.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use tracing::{info, warn};

use crate::config::one_line;

/// An outage's causes are each logged once, up to this many.
const MAX_CAUSES: usize = 8;

pub struct Contact {
    /// As in the metrics.
    pub source: &'static str,
    /// Until it has handed in its documents once.
    is_awaited: AtomicBool,
    state: Mutex<State>,
}

enum State {
    Untried,
    Heard,
    Lost { since: Instant, causes: Vec<String> },
}

impl Contact {
    pub(super) fn new(source: &'static str) -> Self {
        Self { source, is_awaited: AtomicBool::new(true), state: Mutex::new(State::Untried) }
    }

    pub fn is_awaited(&self) -> bool {
        self.is_awaited.load(Relaxed)
    }

    pub fn is_heard(&self) -> bool {
        matches!(*self.state.lock(), State::Heard)
    }

    pub(super) fn has_delivered(&self) {
        self.is_awaited.store(false, Relaxed);
    }

    /// `cause` starts with whom it is about. Only the first of an outage is a warning, since a server
    /// that stops breaks the stream in one way and then refuses connections in another.
    pub(super) fn lose(&self, cause: &str) {
        let (mut state, cause) = (self.state.lock(), one_line(cause));
        match &mut *state {
            State::Lost { causes, .. } if causes.contains(&cause) || causes.len() == MAX_CAUSES => {
            }
            State::Lost { causes, .. } => {
                info!("still no contact with {cause}");
                causes.push(cause);
            }
            State::Untried | State::Heard => {
                let effect = if self.is_awaited() {
                    "its rules are not in force yet"
                } else {
                    "the last policy stays"
                };
                warn!("{effect}, since there is no contact with {cause}");
                *state = State::Lost { since: Instant::now(), causes: vec![cause] };
            }
        }
    }

    /// Says whether this is news.
    pub(super) fn regain(&self) -> bool {
        match std::mem::replace(&mut *self.state.lock(), State::Heard) {
            State::Heard => false,
            State::Untried => true,
            State::Lost { since, .. } => {
                info!(source = self.source, "contact is back after {:.1?}", since.elapsed());
                true
            }
        }
    }
}
