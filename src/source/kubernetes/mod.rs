//! `RateLimitConfig` resources from the Kubernetes API, as a source of documents.
//!
//! - `watch` lists and watches one *scope*, which is a namespace or the whole cluster.
//! - `object` decodes a resource, and `shallow` bounds its depth.
//! - `cache` holds the objects of all scopes. `compiler` makes documents of them, within `budget`.
//! - `status` says what a status holds, and `writer` writes it. `unselected` marks the resources
//!   that the selector has lost.
//! - `admission` judges a resource before the API server stores it.
//! - `shared` is what these tasks have in common.

mod admission;
mod budget;
mod cache;
mod compiler;
mod object;
pub(super) mod shallow;
mod shared;
mod status;
mod unselected;
mod watch;
mod writer;

use std::sync::Arc;
use std::time::Duration;

pub use admission::{Admission, Review};
use budget::Budget;
use cache::{Cache, Contents};
use compiler::Compiler;
use http::HeaderValue;
use kube::Client;
use parking_lot::Mutex;
use shared::{DEBOUNCE, Shared};
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use watch::ScopeWatcher;

use super::catalog::DocumentSet;
use super::publisher::{Publisher, Source};
use crate::config::{Document, Message};

const USER_AGENT: &str = concat!("weir/", env!("CARGO_PKG_VERSION"));
/// Memory comes free some time after a load, so a resource that waits for it is tried this often.
const ROOM_INTERVAL: Duration = Duration::from_secs(1);

/// Says which resources to watch, and whether to write their status.
pub struct KubernetesSettings {
    /// An empty list means all namespaces.
    pub namespaces: Vec<String>,
    pub selector: Option<String>,
    pub write_status: bool,
    /// The rules of all resources together may take this much memory.
    pub max_bytes: usize,
}

/// Starts to watch. Nothing is published until each scope has been listed or has failed.
pub async fn watch_kubernetes(
    mut settings: KubernetesSettings,
    publisher: Arc<Publisher>,
) -> Result<Admission, kube::Error> {
    let mut config = kube::Config::infer().await.map_err(kube::Error::InferConfig)?;
    config.headers.push((http::header::USER_AGENT, HeaderValue::from_static(USER_AGENT)));
    let client = Client::try_from(config.clone())?;
    settings.namespaces.sort();
    settings.namespaces.dedup();
    let mut scopes: Vec<_> = settings.namespaces.into_iter().map(Some).collect();
    if scopes.is_empty() {
        scopes.push(None);
    }

    let shared = Arc::new(Shared {
        cache: Mutex::new(Cache::new(scopes.len())),
        scopes,
        selector: settings.selector,
        remote: publisher.add_remote(Source::Kubernetes),
        failing: Mutex::default(),
        rules_changed: Notify::new(),
        objects_changed: Notify::new(),
        objects_left: Notify::new(),
    });
    for scope in 0..shared.scopes.len() {
        tokio::spawn(ScopeWatcher { scope, config: config.clone(), shared: shared.clone() }.run());
    }
    if settings.write_status {
        tokio::spawn(writer::keep_written(client.clone(), shared.clone(), publisher.subscribe()));
        tokio::spawn(unselected::keep_marked(client, shared.clone()));
    }
    let budget = Arc::new(Mutex::new(Budget::new(settings.max_bytes)));
    let compiler = Compiler::new(publisher.defaults, budget.clone());
    tokio::spawn(publish(shared, compiler, publisher.clone()));
    Ok(Admission::new(publisher, budget))
}

async fn publish(shared: Arc<Shared>, mut compiler: Compiler, publisher: Arc<Publisher>) {
    let mut contents = Contents::default();
    loop {
        if compiler.awaits_room() {
            let _ = timeout(ROOM_INTERVAL, shared.rules_changed.notified()).await;
        } else {
            shared.rules_changed.notified().await;
        }
        sleep(DEBOUNCE).await;
        match shared.cache.lock().take() {
            Some(latest) => contents = latest,
            None if compiler.has_found_room() => {}
            None => continue,
        }
        let (shared, publisher) = (shared.clone(), publisher.clone());
        let load = move || {
            let mut sets = unlistable_sets(&shared, &contents);
            sets.extend(compiler.compile(&contents));
            publisher.publish(Source::Kubernetes, sets);
            (compiler, contents)
        };
        let Ok(returned) = spawn_blocking(load).await else { return };
        (compiler, contents) = returned;
    }
}

/// A namespace that cannot be listed is reported like a file that cannot be read.
fn unlistable_sets(shared: &Shared, contents: &Contents) -> Vec<DocumentSet> {
    let mut sets = Vec::new();
    for (scope, cause) in &contents.unlistable {
        let namespace = shared.scopes[*scope].as_deref().unwrap_or_default();
        let name: Arc<str> = format!("kubernetes:{namespace}").into();
        let cause =
            format!("the namespace cannot be listed, so its limits are not in force: {cause}");
        let document = Document::unreadable(&name, Message::harmless(cause));
        sets.push(DocumentSet::new(name, [document]));
    }
    sets
}
