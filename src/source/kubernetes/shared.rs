//! The state, timings and error type that the Kubernetes tasks share.

use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::cache::Cache;
use crate::source::remote::RemoteStatus;

/// Changes that come within this time of one another share one policy swap.
pub const DEBOUNCE: Duration = Duration::from_millis(150);
/// The API server may take this long over a page, a status or the start of a watch.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
pub const FIRST_RETRY: Duration = Duration::from_millis(200);
pub const SLOWEST_RETRY: Duration = Duration::from_secs(10);

pub struct Shared {
    pub cache: Mutex<Cache>,
    pub remote: Arc<RemoteStatus>,
    /// The scopes that cannot be watched now.
    pub failing: Mutex<HashSet<usize>>,
    pub rules_changed: Notify,
    /// This is notified when some object may need its status written.
    pub objects_changed: Notify,
}

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("{}", crate::net::causes(.0))]
    Client(#[from] kube::Error),
    #[error("it has gone silent")]
    Silent(#[from] tokio::time::error::Elapsed),
}

impl ApiError {
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Client(kube::Error::Api(status)) => Some(status.code),
            _ => None,
        }
    }
}
