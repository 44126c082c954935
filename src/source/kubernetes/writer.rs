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
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::object::Object;
use super::shared::{ApiError, DEBOUNCE, FIRST_RETRY, REPLY_TIMEOUT, SLOWEST_RETRY, Shared};
use super::status::{self, FIELD_MANAGER, IGNORED};
use crate::source::catalog::Report;
use crate::timing::Backoff;

const CONCURRENCY: usize = 8;
/// A replica that stands back gives the others between this and twice this to write something.
const PATIENCE: Duration = Duration::from_secs(1);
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

pub(super) async fn keep_written(
    client: Client,
    shared: Arc<Shared>,
    mut reports: watch::Receiver<Arc<Vec<Report>>>,
) {
    let writer = Writer { client, shared, has_warned_of_events: AtomicBool::new(false) };
    let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY * 6);
    let mut stands_back = false;
    loop {
        let latest = reports.borrow_and_update().clone();
        let (updates, _) = writer.survey(&latest);
        if updates.is_empty() {
            backoff.reset();
            tokio::select! {
                () = writer.shared.objects_changed.notified() => {}
                Ok(()) = reports.changed() => {}
            }
            sleep(DEBOUNCE).await;
        } else if stands_back {
            sleep(PATIENCE.mul_f64(1.0 + fastrand::f64())).await;
            let (_, settled) = writer.survey(&latest);
            stands_back = updates.iter().any(|update| settled.contains(&update.revision));
        } else if let Err(error) = writer.write_all(updates).await {
            // A conflict is no failure: the object has changed, and the watch is about to say how.
            stands_back = error.code() == Some(409);
            if !stands_back {
                warn!("cannot write a status: {error}; --kubernetes-status false turns this off");
                sleep(backoff.next_delay()).await;
            }
        } else {
            sleep(DEBOUNCE).await;
        }
    }
}

impl Writer {
    /// Returns the statuses to write, and the revisions that need none. A replica writes each status
    /// once at most, so two that disagree, as they may in the middle of an upgrade, do not fight.
    fn survey(&self, reports: &[Report]) -> (Vec<Update>, HashSet<u64>) {
        let of_resources = reports.iter().filter(|report| report.revision > 0);
        let by_revision: HashMap<u64, &Report> =
            of_resources.map(|report| (report.revision, report)).collect();
        let (mut updates, mut settled) = (Vec::new(), HashSet::new());
        for tracked in self.shared.cache.lock().tracked() {
            let Some(report) = by_revision.get(&tracked.revision) else { continue };
            let (revision, object) = (tracked.revision, tracked.object.clone());
            let status = status::judged(&object, report, self.shared.selector.as_deref());
            // The label may have gone and come back while this replica was not watching.
            let was_written =
                tracked.settled.as_ref() == Some(&status) && object.status["state"] != IGNORED;
            if was_written || status::is_current(&object, &status) {
                tracked.settled = Some(status);
                settled.insert(revision);
            } else {
                updates.push(Update { revision, object, status });
            }
        }
        // Replicas that write in the same order notice each other at once.
        updates.sort_by_cached_key(|update| update.object.key());
        (updates, settled)
    }

    /// One object's failure holds up no other, but a conflict or silence ends the round.
    async fn write_all(&self, updates: Vec<Update>) -> Result<(), ApiError> {
        let is_ended = AtomicBool::new(false);
        let mut results = stream::iter(updates)
            .take_while(|_| ready(!is_ended.load(Relaxed)))
            .map(|update| self.write(update))
            .buffer_unordered(CONCURRENCY);
        let mut written = HashMap::new();
        let mut outcome = Ok(());
        while let Some(result) = results.next().await {
            match result {
                Ok(update) => _ = written.insert(update.revision, update.status),
                Err(_) if is_ended.load(Relaxed) => {}
                Err(error) => {
                    let ends = matches!(error, ApiError::Silent(_)) || error.code() == Some(409);
                    is_ended.store(ends, Relaxed);
                    outcome = Err(error);
                }
            }
        }
        for tracked in self.shared.cache.lock().tracked() {
            if let Some(status) = written.remove(&tracked.revision) {
                tracked.settled = Some(status);
            }
        }
        outcome
    }

    async fn write(&self, update: Update) -> Result<Update, ApiError> {
        let Update { object, status, .. } = &update;
        status::write(&self.client, object, status).await?;
        // Only one replica's write succeeds, so each rejection has one Event.
        if status["state"] == "REJECTED"
            && !status::has_verdict(object, status)
            && let Err(error) = self.create_event(object, status).await
            && !self.has_warned_of_events.swap(true, Relaxed)
        {
            warn!("cannot create the Event for a rejection: {error}");
        }
        Ok(update)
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
