//! `RateLimitConfig` resources from the Kubernetes API, as one more source of documents.

mod cache;
mod follow;
mod object;
pub(super) mod shallow;
mod status;

use std::sync::Arc;
use std::time::Duration;

use cache::Cache;
use follow::Follower;
use hashbrown::HashSet;
use kube::Client;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::contact::Contact;
use super::{Publisher, Source};

/// Changes that come within this time of one another share one policy swap.
const FOLD: Duration = Duration::from_millis(150);
/// How long the API server may take over a page, a status or the start of a watch.
const REPLY_TIME: Duration = Duration::from_secs(20);
const FIRST_RETRY: Duration = Duration::from_millis(200);
const SLOWEST_RETRY: Duration = Duration::from_secs(10);

pub struct KubernetesSettings {
    /// Empty for all.
    pub namespaces: Vec<String>,
    pub selector: Option<String>,
    pub write_status: bool,
}

struct Shared {
    cache: Mutex<Cache>,
    contact: Arc<Contact>,
    /// The scopes that cannot be watched now.
    failing: Mutex<HashSet<usize>>,
    rules_changed: Notify,
    /// Some object may need its status written.
    objects_changed: Notify,
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("{}", crate::net::causes(.0))]
    Client(#[from] kube::Error),
    #[error("it has gone silent")]
    Silent(#[from] tokio::time::error::Elapsed),
}

impl Fault {
    fn code(&self) -> Option<u16> {
        match self {
            Self::Client(kube::Error::Api(status)) => Some(status.code),
            _ => None,
        }
    }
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
        cache: Mutex::new(Cache::new(scopes.len())),
        contact: publisher.expect(Source::Kubernetes),
        failing: Mutex::default(),
        rules_changed: Notify::new(),
        objects_changed: Notify::new(),
    });
    for (scope, namespace) in scopes.into_iter().enumerate() {
        let (selector, config, shared) =
            (settings.selector.clone(), config.clone(), shared.clone());
        tokio::spawn(Follower { scope, namespace, selector, config, shared }.run());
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
        sleep(FOLD).await;
        let Some(units) = shared.cache.lock().take_units() else { continue };
        let publisher = publisher.clone();
        let _ =
            tokio::task::spawn_blocking(move || publisher.publish(Source::Kubernetes, units)).await;
    }
}
