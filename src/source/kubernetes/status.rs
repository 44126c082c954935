//! Writes each object's status, so that `kubectl get` says whether it took.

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
use super::{FIRST_RETRY, FOLD, Fault, REPLY_TIME, SLOWEST_RETRY, Shared};
use crate::source::{Report, State};
use crate::timing::Backoff;

const CONCURRENCY: usize = 8;
const MAX_MESSAGE_CHARS: usize = 2000;

struct Due {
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
        let due: Vec<Due> = shared
            .cache
            .lock()
            .tracked()
            .filter_map(|tracked| due(by_revision.get(&tracked.unit.revision)?, tracked))
            .collect();

        let (mut written, mut failure, mut must_retry) = (HashMap::new(), None, false);
        let mut results =
            stream::iter(due).map(|due| write(client.clone(), due)).buffer_unordered(CONCURRENCY);
        while let Some(result) = results.next().await {
            match result {
                Ok(mut due) => drop(written.insert(due.revision, due.patch["status"].take())),
                // The object has changed, and the watch is about to say how.
                Err(fault) if fault.code() == Some(409) => must_retry = true,
                // The rest would wait as long.
                Err(fault @ Fault::Silent(_)) => {
                    (failure, must_retry) = (Some(fault), true);
                    break;
                }
                Err(fault) => (failure, must_retry) = (Some(fault), true),
            }
        }
        drop(results);
        for tracked in shared.cache.lock().tracked() {
            tracked.settled = written.remove(&tracked.unit.revision).or(tracked.settled.take());
        }

        if must_retry {
            failure.inspect(|error| {
                warn!("cannot write a status: {error}; --kubernetes-status false turns this off")
            });
            sleep(backoff.next_delay()).await;
            continue;
        }
        backoff.reset();
        tokio::select! {
            () = shared.objects_changed.notified() => {}
            Ok(()) = reports.changed() => {}
        }
        sleep(FOLD).await;
    }
}

/// A replica writes each of its verdicts once at most. So two that disagree, as they may in the
/// middle of an upgrade, do not fight.
fn due(report: &Report, tracked: &mut Tracked) -> Option<Due> {
    let message = match report.state {
        State::Accepted => report.warnings.join("; "),
        State::Rejected => report.cause().to_owned(),
    };
    let (object, message) =
        (&tracked.object, message.chars().take(MAX_MESSAGE_CHARS).collect::<String>());
    // Gloo writes it as a string.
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
    Some(Due {
        revision: report.revision,
        namespace: object.namespace()?,
        name: object.name_any(),
        patch,
    })
}

async fn write(client: Client, due: Due) -> Result<Due, Fault> {
    let api = Api::<Object>::namespaced(client, &due.namespace);
    let (params, patch) = (PatchParams::default(), Patch::Merge(&due.patch));
    timeout(REPLY_TIME, api.patch_status(&due.name, &params, &patch)).await??;
    Ok(due)
}
