//! Keeps one scope of the cache in step with the API server. The `kube` crate's watcher waits
//! minutes on a silent connection, and resumes from a version that a restored etcd has never had.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::warn;

use super::cache::Change;
use super::object::Object;
use super::shared::{ApiError, FIRST_RETRY, REPLY_TIMEOUT, SLOWEST_RETRY, Shared, list};
use crate::policy::SafeText;
use crate::timing::Backoff;

/// The other scopes wait for one whose first list fails, unless it is refused or fails this often.
const MAX_FIRST_TRIES: u32 = 3;
/// The server ends a watch after this long, which is the one sign of life that it owes us.
const WATCH_TIME: Duration = Duration::from_secs(55);
const GRACE: Duration = Duration::from_secs(10);
/// A restore behind API servers that kept running breaks no watch, so only a list shows it.
const WATCHES_PER_LIST: usize = 10;

pub(super) struct ScopeWatcher {
    pub scope: usize,
    pub config: kube::Config,
    pub shared: Arc<Shared>,
}

impl ScopeWatcher {
    pub async fn run(self) {
        let mut backoff = Backoff::new(FIRST_RETRY, SLOWEST_RETRY);
        let mut was_empty = false;
        let mut failures = 0;
        loop {
            let start = Instant::now();
            // 410 only says that the version is too old, and the next list mends that.
            if let Err(error) = self.list_and_watch(&mut was_empty).await
                && error.code() != Some(410)
            {
                let advice = match error.code() {
                    Some(401 | 403) => "; Weir needs the rights to list and watch ratelimitconfigs",
                    Some(404) => "; is the RateLimitConfig CRD installed?",
                    _ => "",
                };
                failures = MAX_FIRST_TRIES.min(failures + 1);
                if failures == MAX_FIRST_TRIES || matches!(error.code(), Some(403 | 404)) {
                    self.apply(Change::Unlistable(format!("{error}{advice}")));
                }
                self.shared.failing.lock().insert(self.scope);
                self.shared.remote.mark_lost(&format!("the Kubernetes API: {error}{advice}"));
            }
            if start.elapsed() > SLOWEST_RETRY {
                backoff.reset();
            }
            sleep(backoff.next_delay()).await;
        }
    }

    /// Returns when it is time for another list.
    async fn list_and_watch(&self, was_empty: &mut bool) -> Result<(), ApiError> {
        // The client is new, since the last one's idle connections may be as dead as the one that failed.
        let client = Client::try_from(self.config.clone())?;
        let api = self.shared.api(client, self.scope);
        let params =
            ListParams { label_selector: self.shared.selector.clone(), ..Default::default() };
        let (objects, mut version) = list(&api, params, |_| true).await?;
        if objects.is_empty() && !*was_empty {
            self.warn_of_empty_list();
        }
        *was_empty = objects.is_empty();
        self.apply(Change::Listed(objects));
        for _ in 0..WATCHES_PER_LIST {
            let start = Instant::now();
            self.watch(&api, &mut version).await?;
            // A watch that ends early means that the server has gone away.
            if start.elapsed() < WATCH_TIME - GRACE {
                break;
            }
        }
        Ok(())
    }

    async fn watch(&self, api: &Api<Object>, version: &mut String) -> Result<(), ApiError> {
        let params =
            WatchParams { label_selector: self.shared.selector.clone(), ..Default::default() }
                .timeout(WATCH_TIME.as_secs() as u32);
        let mut events = pin!(timeout(REPLY_TIMEOUT, api.watch(&params, version)).await??);
        let end = Instant::now() + WATCH_TIME + GRACE;
        self.recover();
        while let Some(event) = timeout_at(end, events.try_next()).await?? {
            let (object, change): (_, fn(_) -> _) = match event {
                WatchEvent::Added(object) | WatchEvent::Modified(object) => (object, Change::Put),
                WatchEvent::Deleted(object) => (object, Change::Deleted),
                WatchEvent::Bookmark(bookmark) => {
                    *version = bookmark.metadata.resource_version;
                    continue;
                }
                WatchEvent::Error(status) => return Err(kube::Error::Api(status).into()),
            };
            *version = object.resource_version().unwrap_or_default();
            self.apply(change(Box::new(object)));
        }
        Ok(())
    }

    /// One namespace that is reachable must not hide another that is not.
    fn recover(&self) {
        let mut failing = self.shared.failing.lock();
        failing.remove(&self.scope);
        if failing.is_empty() {
            self.shared.remote.mark_connected();
        }
    }

    fn apply(&self, change: Change) {
        let may_remove = matches!(change, Change::Listed(_) | Change::Deleted(_));
        if self.shared.cache.lock().apply(self.scope, change) {
            self.shared.rules_changed.notify_one();
        }
        self.shared.objects_changed.notify_one();
        if may_remove {
            self.shared.objects_left.notify_one();
        }
    }

    /// The API lists a namespace that does not exist like one that is empty.
    fn warn_of_empty_list(&self) {
        let part = |words: &str, text: &Option<String>| {
            text.as_ref().map(|text| format!(" {words} {}", SafeText::public(text)))
        };
        let parts = [
            part("in the namespace", &self.shared.scopes[self.scope]),
            part("with", &self.shared.selector),
        ];
        let narrowing: String = parts.into_iter().flatten().collect();
        let question = if narrowing.is_empty() { "" } else { "; is that spelt right?" };
        warn!("Kubernetes has no RateLimitConfig{narrowing} yet{question}");
    }
}
