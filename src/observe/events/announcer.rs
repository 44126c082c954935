//! Makes one event of a breach that many replicas see.
//!
//! In the background, each replica tries to take the one hit that a marker counter allows in a
//! period. The one that gets it publishes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::{Breach, Events};
use crate::policy::{Cost, Limit, Policy, Timestamp};
use crate::store::{Charge, Key, MemoryStore, Role, Store};

const MAX_QUEUED: usize = 16_384;
const CONCURRENCY: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(1);
/// After a breach is lost, a later denial of the same counter tries again.
const RETRY_MS: u64 = 5000;

pub struct Announcer {
    claims: mpsc::Sender<Claim>,
    unfinished: TaskTracker,
    events: Arc<Events>,
}

struct Claim {
    counter: u64,
    marker: Charge,
    breach: Arc<Breach>,
    policy: Arc<Policy>,
    _unfinished: TaskTrackerToken,
}

impl Announcer {
    pub fn start(store: Store, local: Option<Arc<MemoryStore>>, events: Arc<Events>) -> Self {
        let (claims, mut queued) = mpsc::channel(MAX_QUEUED);
        let announcer = Self { claims, unfinished: TaskTracker::new(), events: events.clone() };
        tokio::spawn(async move {
            let claims = stream::poll_fn(|context| queued.poll_recv(context));
            claims
                .for_each_concurrent(CONCURRENCY, |claim: Claim| {
                    claim.settle(&store, local.as_deref(), &events)
                })
                .await;
        });
        announcer
    }

    /// Publishes the breach, unless one of `key` has been published within the period of `limit`.
    pub fn offer(
        &self,
        counter: u64,
        (key, limit): (&Key, Limit),
        breach: &Arc<Breach>,
        policy: &Arc<Policy>,
    ) {
        let marker = Charge {
            key: key.breach_marker(),
            limit,
            cost: Cost::Take(1),
            role: Role::Enforce,
            count_denied: false,
            overdraft: false,
            lease: None,
        };
        let claim = Claim {
            counter,
            marker,
            breach: breach.clone(),
            policy: policy.clone(),
            _unfinished: self.unfinished.token(),
        };
        if let Err(refused) = self.claims.try_send(claim) {
            refused.into_inner().count_dropped(&self.events);
        }
    }

    pub async fn drained(&self) {
        self.unfinished.close();
        self.unfinished.wait().await;
    }
}

impl Claim {
    async fn settle(self, store: &Store, local: Option<&MemoryStore>, events: &Events) {
        let now = self.breach.at;
        let marker = std::slice::from_ref(&self.marker);
        let outcomes = store
            .charge(marker, now, TIMEOUT)
            .await
            .ok()
            .or_else(|| Some(local?.charge(marker, now)));
        let Some(outcomes) = outcomes else { return self.count_dropped(events) };
        events.seen.set(self.counter, Timestamp(now.0 + outcomes[0].reset_ms));
        if !outcomes[0].over {
            events.publish(&self.breach, &self.policy);
        }
    }

    fn count_dropped(&self, events: &Events) {
        events.count_dropped();
        events.seen.set(self.counter, Timestamp(self.breach.at.0 + RETRY_MS));
    }
}
