//! Writes admin records to the store, and lists them. Each kind of record has a file.
//!
//! Each change returns a warning if a failover of Redis could still lose it.

mod allowlist;
mod overrides;
mod quotas;
mod runtime_limits;

use std::sync::Arc;

pub use overrides::{LimitChange, OverrideSet};

use super::audit::Actor;
use super::sync::RegistrySync;
use super::usage::CounterReader;
use super::warnings::Warnings;
use crate::policy::Secrets;
use crate::registry::Registry;
use crate::store::{Store, StoreError, Write, Written};

/// Checks, writes and audits changes to the admin records.
pub struct RecordEditor {
    pub(super) store: Store,
    pub(super) registry: Arc<Registry>,
    pub(super) secrets: Arc<Secrets>,
    pub(super) sync: Arc<RegistrySync>,
    pub(super) warnings: Arc<Warnings>,
    pub(super) reader: CounterReader,
}

/// What came of a write.
struct WriteResult {
    existed: bool,
    /// Why a failover may lose the write. Each change passes this on to its caller.
    warning: Option<String>,
}

impl RecordEditor {
    /// Writes a record. This replica acts on it at once.
    async fn write(
        &self,
        name: String,
        value: Option<String>,
        actor: Actor<'_>,
        what: String,
    ) -> Result<WriteResult, StoreError> {
        let write = async {
            let attempt = actor.attempts(what);
            let is_deletion = value.is_none();
            let existed = self.store.write(Write { name, value, only_if: None }).await?;
            if is_deletion && !existed {
                attempt.changed_nothing()
            } else {
                attempt.done()
            }
            // The write stands either way, and `follow` will find it.
            let _ = self.sync.run_once().await;
            Ok(existed)
        };
        let (existed, warning) = self.store.replicated(Written::Record, write).await?;
        Ok(WriteResult { existed, warning })
    }
}
