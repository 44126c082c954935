//! Says when a counter goes over its limit: to the status page, and as CloudEvents to sinks.
//!
//! `detector` finds a breach in a decision, `announcer` has the replicas agree on who sends it, and
//! each `sink` has a `queue` of its own. `breach` is the event, which `contributors` and `matchers`
//! add to, and `seen` filters repeats. `webhook` and `nats` deliver it.

mod announcer;
mod breach;
mod contributors;
mod detector;
mod matchers;
mod nats;
mod queue;
mod seen;
mod send_error;
mod sink;
mod webhook;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use breach::{Breach, Envelope};
use contributors::Contributors;
pub use detector::BreachDetector;
use parking_lot::Mutex;
use queue::Queue;
use seen::Seen;
pub use sink::Sink;

use crate::policy::{Policy, Secrets, Timestamp};

const MAX_RECENT: usize = 50;
/// With no sink, breaches are only for the page, and nobody reads more than this in a second.
const MAX_NOTED_PER_SECOND: u64 = 100;

/// The sinks' queues, and this replica's recent breaches.
#[derive(Default)]
pub struct Events {
    envelope: Envelope,
    secrets: Arc<Secrets>,
    queues: Vec<Queue>,
    seen: Seen,
    contributors: Contributors,
    /// The newest breach comes first.
    recent: Mutex<VecDeque<Arc<Breach>>>,
    /// This holds the current Unix second times [`MAX_NOTED_PER_SECOND`], plus the number of
    /// breaches in that second.
    noted: AtomicU64,
}

impl Events {
    pub fn start(
        sinks: &[Sink],
        envelope: Envelope,
        secrets: Arc<Secrets>,
    ) -> anyhow::Result<Self> {
        let queues = sinks.iter().enumerate().map(|(index, sink)| {
            let earlier = sinks[..index].iter().filter(|other| other.kind() == sink.kind()).count();
            let name = if earlier == 0 {
                sink.kind().to_owned()
            } else {
                format!("{}-{}", sink.kind(), earlier + 1)
            };
            Ok(Queue::start(name, sink.open(&envelope.subject)?))
        });
        Ok(Self {
            queues: queues.collect::<anyhow::Result<_>>()?,
            envelope,
            secrets,
            ..Self::default()
        })
    }

    pub fn has_sinks(&self) -> bool {
        !self.queues.is_empty()
    }

    /// Whether a new breach is worth describing.
    pub fn wants_more(&self, now: Timestamp) -> bool {
        self.has_sinks() || self.noted.load(Relaxed) / MAX_NOTED_PER_SECOND != now.0 / 1000 + 1
    }

    pub fn note(&self, breach: Arc<Breach>) {
        let second = breach.at.0 / 1000 * MAX_NOTED_PER_SECOND;
        let mut recent = self.recent.lock();
        self.noted.store(
            self.noted.load(Relaxed).clamp(second, second + MAX_NOTED_PER_SECOND - 1) + 1,
            Relaxed,
        );
        // Without this, one counter with a short period would push all the others out.
        recent.retain(|old| {
            (&old.entries, old.limit, &old.domain)
                != (&breach.entries, breach.limit, &breach.domain)
        });
        recent.truncate(MAX_RECENT - 1);
        recent.push_front(breach);
    }

    pub fn recent(&self) -> Vec<Arc<Breach>> {
        self.recent.lock().iter().cloned().collect()
    }

    /// `policy` is the one that the breach happened under.
    pub fn publish(&self, breach: &Breach, policy: &Policy) {
        let event =
            bytes::Bytes::from(breach.to_event(&self.envelope, policy, &self.secrets).to_string());
        for queue in &self.queues {
            queue.push(event.clone());
        }
    }

    /// Counts an event that could not be published at all.
    pub fn count_dropped(&self) {
        self.queues.iter().for_each(Queue::count_dropped);
    }

    /// Returns when every queued event is sent or given up.
    pub async fn flush(&self) {
        futures_util::future::join_all(self.queues.iter().map(Queue::drained)).await;
    }

    /// Each sink's name, and its events sent and dropped.
    pub fn totals(&self) -> Vec<(String, u64, u64)> {
        self.queues.iter().map(Queue::totals).collect()
    }
}
