//! `RateLimitConfig` resources from the Kubernetes API, as a source of documents.
//!
//! - `watch` lists and watches one *scope*, which is a namespace or the whole cluster.
//! - `object` decodes a resource, and `shallow` bounds its depth.
//! - `cache` holds the objects of all scopes, with their documents.
//! - `status` writes back whether each was accepted.
//! - `shared` is what these tasks have in common.

mod cache;

mod object;
pub(super) mod shallow;
mod shared;
mod status;
mod watch;

use std::sync::Arc;

use cache::Cache;
use kube::Client;
use parking_lot::Mutex;
use shared::{DEBOUNCE, Shared};
use tokio::sync::Notify;
use tokio::time::sleep;
use watch::ScopeWatcher;

use super::publisher::{Publisher, Source};

/// Says which resources to watch, and whether to write their status.
pub struct KubernetesSettings {
    /// An empty list means all namespaces.
    pub namespaces: Vec<String>,
    pub selector: Option<String>,
    pub write_status: bool,
}

/// Starts to watch. Nothing is published until the first list is whole.
pub async fn watch_kubernetes(
    mut settings: KubernetesSettings,
    publisher: Arc<Publisher>,
) -> Result<(), kube::Error> {
    let config = kube::Config::infer().await.map_err(kube::Error::InferConfig)?;
    let client = Client::try_from(config.clone())?;
    settings.namespaces.sort();
    settings.namespaces.dedup();
    let mut scopes: Vec<_> = settings.namespaces.into_iter().map(Some).collect();
    if scopes.is_empty() {
        scopes.push(None);
    }

    let shared = Arc::new(Shared {
        cache: Mutex::new(Cache::new(scopes.len(), publisher.defaults)),
        remote: publisher.add_remote(Source::Kubernetes),
        failing: Mutex::default(),
        rules_changed: Notify::new(),
        objects_changed: Notify::new(),
    });
    for (scope, namespace) in scopes.into_iter().enumerate() {
        let selector = settings.selector.clone();
        let watcher = ScopeWatcher {
            scope,
            namespace,
            selector,
            config: config.clone(),
            shared: shared.clone(),
        };
        tokio::spawn(watcher.run());
    }
    if settings.write_status {
        tokio::spawn(status::keep_written(client, shared.clone(), publisher.subscribe()));
    }
    tokio::spawn(publish(shared, publisher));
    Ok(())
}

async fn publish(shared: Arc<Shared>, publisher: Arc<Publisher>) {
    loop {
        shared.rules_changed.notified().await;
        sleep(DEBOUNCE).await;
        let Some(sets) = shared.cache.lock().take_sets() else { continue };
        let publisher = publisher.clone();
        let _ =
            tokio::task::spawn_blocking(move || publisher.publish(Source::Kubernetes, sets)).await;
    }
}
