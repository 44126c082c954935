//! Marks the resources that no longer match the selector, which would otherwise stay `ACCEPTED`.
//! A watch shows such a resource as deleted, so only a list without the selector finds it.

use std::sync::Arc;
use std::time::Duration;

use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use tokio::time::sleep;
use tracing::warn;

use super::object::Object;
use super::shared::{ApiError, Shared, list};
use super::status::{self, IGNORED};
use crate::timing::Backoff;

/// Deletions that come within about this time share one list.
const DELAY: Duration = Duration::from_secs(1);
const SLOWEST_RETRY: Duration = Duration::from_secs(120);

pub(super) async fn keep_marked(client: Client, shared: Arc<Shared>) {
    let Some(selector) = &shared.selector else { return };
    let mut backoff = Backoff::new(DELAY, SLOWEST_RETRY);
    loop {
        shared.objects_left.notified().await;
        sleep(backoff.next_delay()).await;
        let mut has_failed = false;
        for scope in 0..shared.scopes.len() {
            // Its watcher reports the failure, and the list that ends it brings another turn here.
            if shared.failing.lock().contains(&scope) {
                continue;
            }
            if let Err(error) = mark_scope(&client, &shared, scope, selector).await {
                if error.code() != Some(409) {
                    warn!("cannot mark the resources that the selector has lost: {error}");
                }
                has_failed = true;
            }
        }
        if has_failed {
            shared.objects_left.notify_one();
        } else {
            backoff.reset();
        }
    }
}

async fn mark_scope(
    client: &Client,
    shared: &Shared,
    scope: usize,
    selector: &str,
) -> Result<(), ApiError> {
    // A status with another selector is from another installation of Weir.
    let seems_lost = |object: &Object| {
        object.status["selector"] == selector
            && object.status["state"] != IGNORED
            && !shared.cache.lock().contains(object)
    };
    let api = shared.api(client.clone(), scope);
    let (objects, _) = list(&api, ListParams::default(), seems_lost).await?;
    for object in objects {
        // The cache may be behind, so the API server says whether the object matches.
        let api = Api::namespaced(client.clone(), &object.namespace().unwrap_or_default());
        let by_name = format!("metadata.name={}", object.name_any());
        let params = ListParams::default().labels(selector).fields(&by_name);
        let (matching, _) = list(&api, params, |_| true).await?;
        if matching.is_empty() {
            status::write(client, &object, &status::ignored(&object, selector)).await?;
        }
    }
    Ok(())
}
