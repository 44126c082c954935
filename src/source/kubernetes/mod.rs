//! `RateLimitConfig` resources from the Kubernetes API, as one more source of documents.

mod cache;
mod object;
mod status;

use std::sync::Arc;
use std::time::Duration;

use cache::Cache;
use futures_util::StreamExt;
use kube::runtime::watcher::{self, watcher};
use kube::{Api, Client};
use object::Object;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::sleep;
use tracing::{info, warn};

use super::{Publisher, Source};

/// Changes that come within this time of one another share one policy swap.
const FOLD: Duration = Duration::from_millis(150);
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
    rules_changed: Notify,
    /// Some object may need its status written.
    objects_changed: Notify,
}

/// Starts to watch. The receiver hears when the first full list is in force.
pub async fn watch_kubernetes(
    mut settings: KubernetesSettings,
    publisher: Arc<Publisher>,
) -> Result<oneshot::Receiver<()>, kube::Error> {
    let client = Client::try_default().await?;
    settings.namespaces.sort();
    settings.namespaces.dedup();
    let mut apis: Vec<Api<Object>> = settings
        .namespaces
        .iter()
        .map(|namespace| Api::namespaced(client.clone(), namespace))
        .collect();
    if apis.is_empty() {
        apis.push(Api::all(client.clone()));
    }

    let shared = Arc::new(Shared {
        cache: Mutex::new(Cache::new(apis.len())),
        rules_changed: Notify::new(),
        objects_changed: Notify::new(),
    });
    let config =
        watcher::Config { label_selector: settings.selector, ..watcher::Config::default() };
    for (scope, api) in apis.into_iter().enumerate() {
        tokio::spawn(follow(scope, api, config.clone(), shared.clone()));
    }
    if settings.write_status {
        tokio::spawn(status::keep_written(client, shared.clone(), publisher.subscribe()));
    }
    let (listed, is_listed) = oneshot::channel();
    tokio::spawn(publish(shared, publisher, listed));
    Ok(is_listed)
}

async fn follow(scope: usize, api: Api<Object>, config: watcher::Config, shared: Arc<Shared>) {
    let (mut events, mut retry, mut last_error) =
        (watcher(api.clone(), config.clone()).boxed(), FIRST_RETRY, None);
    while let Some(event) = events.next().await {
        match event {
            Ok(event) => {
                if !matches!(event, watcher::Event::Init) {
                    retry = FIRST_RETRY;
                    last_error.take().inspect(|_| info!("the Kubernetes API answers again"));
                }
                if shared.cache.lock().apply(scope, event) {
                    shared.rules_changed.notify_one();
                }
                shared.objects_changed.notify_one();
            }
            // The watcher lists anew by itself only when 410 Gone comes as an event.
            Err(error) if code(&error) == Some(410) => {
                sleep(FIRST_RETRY).await;
                events = watcher(api.clone(), config.clone()).boxed();
            }
            Err(error) => {
                let advice = match code(&error) {
                    Some(401 | 403) => "; Weir needs the rights to list and watch ratelimitconfigs",
                    Some(404) => "; is the RateLimitConfig CRD installed?",
                    _ => "",
                };
                let message =
                    format!("cannot watch Kubernetes, so the last policy stays: {error}{advice}");
                if last_error.replace(message.clone()).is_none_or(|last| last != message) {
                    warn!("{message}");
                }
                sleep(retry.mul_f64(0.5 + fastrand::f64())).await;
                retry = (retry * 2).min(SLOWEST_RETRY);
            }
        }
    }
}

fn code(error: &watcher::Error) -> Option<u16> {
    use watcher::Error::{InitialListFailed, WatchError, WatchFailed, WatchStartFailed};
    match error {
        WatchError(status)
        | InitialListFailed(kube::Error::Api(status))
        | WatchStartFailed(kube::Error::Api(status))
        | WatchFailed(kube::Error::Api(status)) => Some(status.code),
        _ => None,
    }
}

async fn publish(shared: Arc<Shared>, publisher: Arc<Publisher>, listed: oneshot::Sender<()>) {
    let mut listed = Some(listed);
    loop {
        shared.rules_changed.notified().await;
        sleep(FOLD).await;
        let Some(units) = shared.cache.lock().take_units() else { continue };
        let publisher = publisher.clone();
        let _ =
            tokio::task::spawn_blocking(move || publisher.publish(Source::Kubernetes, units)).await;
        listed.take().map(|listed| listed.send(()));
    }
}
