//! Ends leases even when the caller hangs up or the store fails.
//!
//! A lease that is not ended keeps its slot until it expires. Without the retries here, a failover of
//! two seconds would lock every busy tenant out for the whole `leaseTimeout`.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tracing::warn;

use super::Held;
use super::ending::{Ended, Ending};
use crate::policy::Timestamp;
use crate::store::{MemoryStore, Store, StoreError};
use crate::timing::{Backoff, Throttle};

/// This many leases may wait for the store to come back.
const MAX_WAITING: usize = 65_536;
/// Leases that the store may never have given leave the rest of the room to those that it did.
const MAX_WAITING_IF_UNSURE: usize = 8192;
const RETRY_TIMEOUT: Duration = Duration::from_secs(1);
const RETRIES: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));

pub type Results = Vec<Result<Ended, StoreError>>;

pub struct Ender {
    store: Store,
    /// Leases are taken here while the store cannot answer, under `--on-store-error local`.
    local: Option<Store>,
    waiting: AtomicUsize,
    overflow_warning: Throttle,
}

impl Ender {
    pub fn new(store: Store, local: Option<Arc<MemoryStore>>) -> Arc<Self> {
        let local = local.map(Store::Memory);
        Arc::new(Self { store, local, waiting: 0.into(), overflow_warning: Throttle::default() })
    }

    /// Gives the results of the first attempt. The work goes on if this future is dropped.
    pub async fn end(
        self: &Arc<Self>,
        endings: Vec<Ending>,
        now: Timestamp,
        timeout: Duration,
    ) -> Results {
        if let Store::Memory(_) = self.store {
            return self.attempt(&endings, now, timeout).await;
        }
        // A slot ends in one step that can be repeated, so it needs no task unless that step is cut off.
        if endings.iter().all(|ending| ending.lease.is_some_and(|lease| lease.amount == 0)) {
            let mut unended = Unended { ender: self, endings };
            let results = self.attempt(&unended.endings, now, timeout).await;
            unended.endings = failed(std::mem::take(&mut unended.endings), &results);
            return results;
        }
        let (ender, count) = (self.clone(), endings.len());
        let (sender, receiver) = oneshot::channel();
        tokio::spawn(async move {
            let results = ender.attempt(&endings, now, timeout).await;
            let failed = failed(endings, &results);
            let _ = sender.send(results);
            if !failed.is_empty() {
                // This future is boxed so that the usual task does not carry its state.
                Box::pin(ender.retry(failed, MAX_WAITING)).await;
            }
        });
        receiver.await.unwrap_or_else(|_| vec![Err(StoreError::Timeout(timeout)); count])
    }

    /// Gives back leases that were taken in the local store, for an answer that cannot carry them.
    pub async fn release_locally(&self, leases: Vec<Held>, now: Timestamp) {
        let Some(local) = &self.local else { return };
        for held in leases {
            let _ = Ending::new(held, Some(0)).run(local, now, Duration::ZERO).await;
        }
    }

    async fn attempt(&self, endings: &[Ending], now: Timestamp, timeout: Duration) -> Results {
        let end = async |ending: &Ending| {
            let result = ending.run(&self.store, now, timeout).await;
            if let (Err(_) | Ok(Ended::Unknown), Some(local)) = (&result, &self.local)
                && let Ok(ended @ (Ended::Removed | Ended::Settled(..))) =
                    ending.run(local, now, timeout).await
            {
                return Ok(ended);
            }
            result
        };
        match endings {
            [only] => vec![end(only).await],
            _ => join_all(endings.iter().map(&end)).await,
        }
    }

    /// Tries until the leases have ended or expired, unless `most` are waiting already.
    async fn retry(&self, mut endings: Vec<Ending>, most: usize) {
        let count = endings.len();
        if self.waiting.fetch_add(count, Relaxed) + count <= most {
            let mut backoff = RETRIES;
            while !endings.is_empty() {
                tokio::time::sleep(backoff.next_delay()).await;
                let now = self.store.now();
                endings.retain(|ending| ending.lease.is_some_and(|one| one.expires_at() > now));
                let results = self.attempt(&endings, now, RETRY_TIMEOUT).await;
                endings = failed(endings, &results);
            }
        } else if most == MAX_WAITING && self.overflow_warning.is_due(self.store.now()) {
            warn!(
                "{MAX_WAITING} leases are waiting for the store to end them, so further ones stay \
                 open until their `leaseTimeout`"
            );
        }
        self.waiting.fetch_sub(count, Relaxed);
    }
}

/// To end the oldest lease a second time would end another, so that is not tried again.
fn failed(mut endings: Vec<Ending>, results: &Results) -> Vec<Ending> {
    let mut results = results.iter();
    endings.retain(|ending| results.next().is_some_and(Result::is_err) && ending.lease.is_some());
    endings
}

/// The endings that are tried again once this is dropped.
struct Unended<'a> {
    ender: &'a Arc<Ender>,
    endings: Vec<Ending>,
}

impl Drop for Unended<'_> {
    fn drop(&mut self) {
        if !self.endings.is_empty()
            && let Ok(runtime) = Handle::try_current()
        {
            let (ender, endings) = (self.ender.clone(), std::mem::take(&mut self.endings));
            runtime.spawn(async move { ender.retry(endings, MAX_WAITING).await });
        }
    }
}

/// The leases that a call is asking the store for. If this is dropped, because the caller has hung up
/// or the store has not answered, no later call can end them, so they are given back.
pub struct Unanswered<'a> {
    ender: &'a Arc<Ender>,
    leases: Vec<Held>,
}

impl<'a> Unanswered<'a> {
    pub fn new(ender: &'a Arc<Ender>, leases: Vec<Held>) -> Self {
        Self { ender, leases }
    }

    pub fn answered(mut self) -> Vec<Held> {
        std::mem::take(&mut self.leases)
    }

    /// Gives the leases back now, and returns them.
    pub fn give_back(self) -> Vec<Held> {
        self.leases.clone()
    }
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if self.leases.is_empty() {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        // Across shards, a reservation may have been recorded and not counted. Then it must stand.
        let cost = self.ender.store.is_atomic().then_some(0);
        let endings: Vec<_> = self.leases.drain(..).map(|held| Ending::new(held, cost)).collect();
        let ender = self.ender.clone();
        runtime.spawn(async move {
            let (store, now) = (&ender.store, ender.store.now());
            let attempts = endings.iter().map(|ending| ending.run(store, now, RETRY_TIMEOUT));
            let results = join_all(attempts).await;
            ender.retry(failed(endings, &results), MAX_WAITING_IF_UNSURE).await;
        });
    }
}
