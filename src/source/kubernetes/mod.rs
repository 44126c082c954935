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
use tokio::sync::Notify;
use tokio::time::sleep;

use super::contact::Contact;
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
    contact: Arc<Contact>,
    rules_changed: Notify,
    /// Some object may need its status written.
    objects_changed: Notify,
}

/// Starts to watch. Nothing is published until the first list is whole.
pub async fn watch_kubernetes(
    mut settings: KubernetesSettings,
    publisher: Arc<Publisher>,
) -> Result<(), kube::Error> {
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
        contact: publisher.expect(Source::Kubernetes),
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
    tokio::spawn(publish(shared, publisher));
    Ok(())
}

async fn follow(scope: usize, api: Api<Object>, config: watcher::Config, shared: Arc<Shared>) {
    let (mut events, mut retry) = (watcher(api.clone(), config.clone()).boxed(), FIRST_RETRY);
    while let Some(event) = events.next().await {
        match event {
            Ok(event) => {
                if !matches!(event, watcher::Event::Init) {
                    retry = FIRST_RETRY;
                    shared.contact.regain();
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
                shared.contact.lose(&format!("the Kubernetes API: {error}{advice}"));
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
