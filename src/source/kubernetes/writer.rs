//! Writes each object's status, and an Event for each rejection.
//!
//! One replica writes at a time, without a Lease and the rights that it would need. A replica that
//! loses a race stands back, and writes again only when nobody else has for a while.

use std::collections::{HashMap, HashSet};
use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use kube::{Client, Resource};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::warn;

use super::cache::Tracked;
use super::object::Object;
use super::shared::{ApiError, DEBOUNCE, FIRST_RETRY, REPLY_TIMEOUT, SLOWEST_RETRY, Shared};
use super::status::{self, FIELD_MANAGER, IGNORED};
use crate::source::catalog::Report;
use crate::timing::Backoff;

const CONCURRENCY: usize = 8;
/// A replica that stands back gives the others between this and twice this to write something.
const STAND_BACK: Duration = Duration::from_secs(1);
/// Replicas may disagree in the middle of an upgrade. So that they do not fight, another's verdict
/// stands for this long, and is then corrected, since that replica may be gone.
const DEFERENCE: Duration = Duration::from_secs(45);
const REVIEW_INTERVAL: Duration = Duration::from_secs(15);
const MAX_EVENT_CHARS: usize = 1000;

struct Update {
    revision: u64,
    object: Arc<Object>,
    status: Value,
}

struct Writer {
    client: Client,
    shared: Arc<Shared>,
    has_warned_of_events: AtomicBool,
}

/// When each revision whose write has failed may be tried again. One object must not delay the others.
type Retries = HashMap<u64, (Instant, Backoff)>;

pub(super) async fn keep_written(
    client: Client,
    shared: Arc<Shared>,
    mut reports: watch::Receiver<Arc<Vec<Report>>>,
) {
    // Until then, a conflict may be judged otherwise than on the other replicas.
    while shared.remote.is_restoring() {
        sleep(DEBOUNCE).await;
    }
    let writer = Writer { client, shared, has_warned_of_events: AtomicBool::new(false) };
    let mut retries = Retries::new();
    let mut stands_back = false;
    loop {
        let latest = reports.borrow_and_update().clone();
        let (mut updates, _) = writer.pending_updates(&latest);
        let pending: HashSet<u64> = updates.iter().map(|update| update.revision).collect();
        retries.retain(|revision, _| pending.contains(revision));
        let now = Instant::now();
        updates.retain(|update| retries.get(&update.revision).is_none_or(|(due, _)| *due <= now));

        if updates.is_empty() {
            let next =
                retries.values().map(|(due, _)| *due).fold(now + REVIEW_INTERVAL, Instant::min);
            tokio::select! {
                () = writer.shared.objects_changed.notified() => {}
                Ok(()) = reports.changed() => {}
                () = sleep_until(next) => {}
            }
        } else if stands_back {
            sleep(STAND_BACK.mul_f64(1.0 + fastrand::f64())).await;
            let (_, settled) = writer.pending_updates(&latest);
            stands_back = updates.iter().any(|update| settled.contains(&update.revision));
        } else {
            stands_back = writer.write_all(updates, &mut retries).await;
        }
        sleep(DEBOUNCE).await;
    }
}

impl Writer {
    /// Returns the statuses to write, and the revisions that need none.
    fn pending_updates(&self, reports: &[Report]) -> (Vec<Update>, HashSet<u64>) {
        let of_resources = reports.iter().filter(|report| report.revision > 0);
        let by_revision: HashMap<u64, &Report> =
            of_resources.map(|report| (report.revision, report)).collect();
        let (mut updates, mut settled) = (Vec::new(), HashSet::new());
        for tracked in self.shared.cache.lock().tracked() {
            let Some(report) = by_revision.get(&tracked.revision) else { continue };
            let (revision, object) = (tracked.revision, tracked.object.clone());
            let status = status::judged(&object, report, self.shared.selector.as_deref());
            if status::is_current(&object, &status) {
                tracked.settled = Some((status, Instant::now()));
                settled.insert(revision);
            } else if !is_overruled(tracked, &status) {
                updates.push(Update { revision, object, status });
            }
        }
        // Replicas that write in the same order notice each other at once.
        updates.sort_by_cached_key(|update| update.object.key());
        (updates, settled)
    }

    /// Returns whether a write met a conflict. That ends the round, and so does silence.
    async fn write_all(&self, updates: Vec<Update>, retries: &mut Retries) -> bool {
        let is_ended = AtomicBool::new(false);
        let mut results = stream::iter(updates)
            .take_while(|_| ready(!is_ended.load(Relaxed)))
            .map(|update| self.write(update))
            .buffer_unordered(CONCURRENCY);
        let mut written = HashMap::new();
        let (mut has_conflict, mut failure) = (false, None);
        while let Some((update, result)) = results.next().await {
            match result {
                Ok(()) => _ = written.insert(update.revision, update.status),
                // The object has changed, and the watch is about to say how.
                Err(error) if error.code() == Some(409) => {
                    has_conflict = true;
                    is_ended.store(true, Relaxed);
                }
                Err(error) => {
                    is_ended.fetch_or(error.code().is_none(), Relaxed);
                    let first = (Instant::now(), Backoff::new(FIRST_RETRY, SLOWEST_RETRY * 6));
                    let (due, backoff) = retries.entry(update.revision).or_insert(first);
                    *due = Instant::now() + backoff.next_delay();
                    failure = Some((update.object.key(), error));
                }
            }
        }
        for tracked in self.shared.cache.lock().tracked() {
            if let Some(status) = written.remove(&tracked.revision) {
                tracked.settled = Some((status, Instant::now()));
            }
        }
        if let Some((resource, error)) = failure {
            let advice = match error.code() {
                Some(403) => "; grant the right, or give --kubernetes-status false",
                _ => "",
            };
            warn!(resource, "cannot write a status: {error}{advice}");
            // Thousands of objects must not each be tried at once against a server that is away.
            if error.code().is_none() {
                sleep(STAND_BACK).await;
            }
        }
        has_conflict
    }

    async fn write(&self, update: Update) -> (Update, Result<(), ApiError>) {
        let Update { object, status, .. } = &update;
        let result = status::write(&self.client, object, status).await;
        // Only one replica's write succeeds, so each rejection has one Event.
        if result.is_ok()
            && status["state"] == "REJECTED"
            && !status::has_verdict(object, status)
            && let Err(error) = self.create_event(object, status).await
            && !self.has_warned_of_events.swap(true, Relaxed)
        {
            warn!("cannot create the Event for a rejection: {error}");
        }
        (update, result)
    }

    async fn create_event(&self, object: &Object, status: &Value) -> Result<(), ApiError> {
        let message = status["message"].as_str().unwrap_or_default();
        let (metadata, now) = (&object.metadata, status::timestamp());
        let event = json!({
            "apiVersion": "v1",
            "kind": "Event",
            "metadata": {"generateName": "weir-"},
            "involvedObject": {
                "apiVersion": Object::api_version(&()),
                "kind": Object::kind(&()),
                "namespace": metadata.namespace,
                "name": metadata.name,
                "uid": metadata.uid,
            },
            "type": "Warning",
            "reason": "Rejected",
            "message": message.chars().take(MAX_EVENT_CHARS).collect::<String>(),
            "source": {"component": FIELD_MANAGER},
            "firstTimestamp": now,
            "lastTimestamp": now,
            "count": 1,
        });
        let namespace = metadata.namespace.as_deref().unwrap_or_default();
        let request = kube::core::Request::new(format!("/api/v1/namespaces/{namespace}/events"))
            .create(&Default::default(), event.to_string().into_bytes())
            .map_err(kube::Error::BuildRequest)?;
        timeout(REPLY_TIMEOUT, self.client.request_text(request)).await??;
        Ok(())
    }
}

/// Whether the object has had this status, and what has replaced it may stand for now.
fn is_overruled(tracked: &Tracked, status: &Value) -> bool {
    let Some((settled, when)) = &tracked.settled else { return false };
    // The label may have gone and come back while this replica was not watching.
    let is_ignored = tracked.object.status["state"] == IGNORED;
    let is_tolerable = when.elapsed() < DEFERENCE || status::has_verdict(&tracked.object, status);
    settled == status && is_tolerable && !is_ignored
}
