//! What operators do at run time. No decision goes through here.
//!
//! - `changes` writes runtime limits, overrides, the allowlist and quotas to the store.
//! - `sync` brings those records from the store into the registry, which decisions read.
//! - `losses` finds the records and changes that the store has lost.
//! - `usage` reads and resets counters.
//! - `memory_watch` tells how full Redis is, and which rule fills it.
//! - `selection` finds the rules that an operator's scope means.
//! - `warnings` says why a call that succeeds may do nothing.
//! - `audit` logs each change.

pub mod audit;
mod changes;
mod losses;
mod memory_watch;
mod selection;
mod sync;
mod usage;
mod warnings;
#[cfg(test)]
mod with_redis;

use std::sync::Arc;

pub use audit::{AUDIT, Actor};
use changes::RecordEditor;
pub use changes::{LimitChange, OverrideSet};
use memory_watch::MemoryWatch;
use sync::RegistrySync;
pub use usage::{Cleared, CounterUsage, Counters, MAX_COUNTERS, Quota};
use usage::{CounterAdmin, CounterReader};
use warnings::Warnings;
pub use warnings::joined;

use crate::policy::Secrets;
use crate::registry::Registry;
use crate::store::{MemoryStore, Store, StoreError};

/// Why an admin call failed.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The server's switches that keep a rule from denying.
#[derive(Clone, Copy, Default)]
pub struct Modes {
    pub shadow: bool,
    pub quota_mode: bool,
}

/// The parts of the admin API, wired together.
pub struct Admin {
    pub sync: Arc<RegistrySync>,
    pub changes: RecordEditor,
    pub usage: CounterAdmin,
    pub warnings: Arc<Warnings>,
    pub memory: Arc<MemoryWatch>,
}

impl Admin {
    /// `local` holds the counters that stand in while the store is away, which a reset must clear too.
    pub fn new(
        store: Store,
        local: Option<Arc<MemoryStore>>,
        registry: Arc<Registry>,
        secrets: Arc<Secrets>,
        modes: Modes,
    ) -> Self {
        let sync = Arc::new(RegistrySync::new(store.clone(), registry.clone(), secrets.clone()));
        let warnings = Arc::new(Warnings::new(registry.clone(), secrets.clone(), modes));
        let memory = Arc::new(MemoryWatch::new(store.clone(), registry.clone(), secrets.clone()));
        let reader = CounterReader { store: store.clone(), registry: registry.clone(), modes };
        let changes = RecordEditor {
            store: store.clone(),
            registry: registry.clone(),
            secrets: secrets.clone(),
            sync: sync.clone(),
            warnings: warnings.clone(),
            reader: reader.clone(),
        };
        let usage = CounterAdmin {
            store,
            local,
            registry,
            secrets,
            sync: sync.clone(),
            warnings: warnings.clone(),
            reader,
        };
        Self { sync, changes, usage, warnings, memory }
    }
}
