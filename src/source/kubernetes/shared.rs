//! The state, timings and error type that the Kubernetes tasks share, and the list that two of them make.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use kube::api::ListParams;
use kube::{Api, Client};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::cache::Cache;
use super::object::Object;
use crate::source::remote::RemoteStatus;

/// Changes that come within this time of one another share one policy swap.
pub const DEBOUNCE: Duration = Duration::from_millis(150);
/// The API server may take this long over a page, a status or the start of a watch.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
pub const FIRST_RETRY: Duration = Duration::from_millis(200);
pub const SLOWEST_RETRY: Duration = Duration::from_secs(10);
const PAGE_SIZE: u32 = 500;

pub struct Shared {
    /// Each scope is a namespace, or `None` for all of them.
    pub scopes: Vec<Option<String>>,
    pub selector: Option<String>,
    pub cache: Mutex<Cache>,
    pub remote: Arc<RemoteStatus>,
    /// The scopes that cannot be watched now.
    pub failing: Mutex<HashSet<usize>>,
    pub rules_changed: Notify,
    /// This is notified when some object may need its status written.
    pub objects_changed: Notify,
    /// This is notified when some object may have stopped matching the selector.
    pub objects_left: Notify,
}

impl Shared {
    pub fn api(&self, client: Client, scope: usize) -> Api<Object> {
        match &self.scopes[scope] {
            Some(namespace) => Api::namespaced(client, namespace),
            None => Api::all(client),
        }
    }
}

/// Lists page by page, and returns the objects that `keep` accepts, with the list's version.
pub async fn list(
    api: &Api<Object>,
    mut params: ListParams,
    keep: impl Fn(&Object) -> bool,
) -> Result<(Vec<Object>, String), ApiError> {
    let mut objects = Vec::new();
    params.limit = Some(PAGE_SIZE);
    loop {
        let page = timeout(REPLY_TIMEOUT, api.list(&params)).await??;
        objects.extend(page.items.into_iter().filter(&keep));
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return Ok((objects, page.metadata.resource_version.unwrap_or_default()));
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{}", in_words(.0))]
    Client(#[from] kube::Error),
    #[error("it has gone silent")]
    Silent(#[from] tokio::time::error::Elapsed),
}

/// The client's own text for a refusal is a dump of the whole reply.
fn in_words(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => format!("{} (status {})", status.message.trim(), status.code),
        kube::Error::Service(cause) => crate::net::causes(&**cause),
        kube::Error::HyperError(cause) => crate::net::causes(cause),
        _ => crate::net::causes(error),
    }
}

impl ApiError {
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Client(kube::Error::Api(status)) => Some(status.code),
            _ => None,
        }
    }
}
