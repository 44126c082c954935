//! Writes each object's status, so that `kubectl get` says whether it was accepted.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::cache::Tracked;
use super::object::Object;
use super::shared::{ApiError, DEBOUNCE, FIRST_RETRY, REPLY_TIMEOUT, SLOWEST_RETRY, Shared};
use crate::source::catalog::{Report, State};
use crate::timing::Backoff;

const CONCURRENCY: usize = 8;
const MAX_MESSAGE_CHARS: usize = 2000;

struct StatusUpdate {
    revision: u64,
    namespace: String,
    name: String,
    patch: Value,
}

pub(super) async fn keep_written(
    client: Client,
    shared: Arc<Shared>,
    mut reports: watch::Receiver<Arc<Vec<Report>>>,
) {
    let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY * 6);
    loop {
        let latest = reports.borrow_and_update().clone();
        let by_revision: HashMap<u64, &Report> =
            latest.iter().map(|report| (report.revision, report)).collect();
        let updates: Vec<StatusUpdate> = shared
            .cache
            .lock()
            .tracked()
            .filter_map(|tracked| pending_update(by_revision.get(&tracked.set.revision)?, tracked))
            .collect();

        let mut written = HashMap::new();
        let mut failure = None;
        let mut has_conflict = false;
        let mut results = stream::iter(updates)
            .map(|update| write(client.clone(), update))
            .buffer_unordered(CONCURRENCY);
        while let Some(result) = results.next().await {
            match result {
                Ok(mut update) => {
                    written.insert(update.revision, update.patch["status"].take());
                }
                // The object has changed, and the watch is about to say how.
                Err(error) if error.code() == Some(409) => has_conflict = true,
                // The remaining writes would time out too.
                Err(error @ ApiError::Silent(_)) => {
                    failure = Some(error);
                    break;
                }
                Err(error) => failure = Some(error),
            }
        }
        drop(results);
        for tracked in shared.cache.lock().tracked() {
            if let Some(status) = written.remove(&tracked.set.revision) {
                tracked.settled = Some(status);
            }
        }

        if let Some(error) = &failure {
            warn!("cannot write a status: {error}; --kubernetes-status false turns this off");
        }
        if has_conflict || failure.is_some() {
            sleep(backoff.next_delay()).await;
            continue;
        }
        backoff.reset();
        tokio::select! {
            () = shared.objects_changed.notified() => {}
            Ok(()) = reports.changed() => {}
        }
        sleep(DEBOUNCE).await;
    }
}

/// Returns the status to write, if any. A replica writes each status once at most, so two replicas
/// that disagree, as they may in the middle of an upgrade, do not fight.
fn pending_update(report: &Report, tracked: &mut Tracked) -> Option<StatusUpdate> {
    let message = match report.state {
        State::Accepted => report.warnings.join("; "),
        State::Rejected => report.cause().to_owned(),
    };
    let message: String = message.chars().take(MAX_MESSAGE_CHARS).collect();
    let object = &tracked.object;
    // Gloo writes the generation as a string.
    let observed = &object.status["observedGeneration"];
    let is_current = object.status["state"] == json!(report.state)
        && object.status["message"].as_str().unwrap_or_default() == message
        && observed.as_i64().or_else(|| observed.as_str()?.parse().ok())
            == object.metadata.generation;
    let status = json!({"state": report.state, "message": message, "observedGeneration": object.metadata.generation});
    if is_current || tracked.settled.as_ref() == Some(&status) {
        tracked.settled = Some(status);
        return None;
    }
    // With the version, the write fails if the object is no longer the one that was judged.
    let patch =
        json!({"metadata": {"resourceVersion": object.resource_version()}, "status": status});
    Some(StatusUpdate {
        revision: report.revision,
        namespace: object.namespace()?,
        name: object.name_any(),
        patch,
    })
}

async fn write(client: Client, update: StatusUpdate) -> Result<StatusUpdate, ApiError> {
    let api = Api::<Object>::namespaced(client, &update.namespace);
    let params = PatchParams::default();
    let patch = Patch::Merge(&update.patch);
    timeout(REPLY_TIMEOUT, api.patch_status(&update.name, &params, &patch)).await??;
    Ok(update)
}
