//! The memory store's admin records, and what it keeps in a state file.

use std::hash::BuildHasher;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::{io, thread};

use tokio::sync::oneshot;
use tracing::warn;

use super::saver::{self, Save};
use super::shard::Entry;
use super::state_file::{Row, StateFile};
use super::{MemoryStore, saved_touches, seconds};
use crate::policy::Timestamp;
use crate::store::records::{Changes, Cursor, Write};
use crate::store::{StoreError, key};

const MAX_WAITING_SAVES: usize = 4096;

impl MemoryStore {
    /// Loads what the file holds, and returns a function that starts to keep it up to date. So the
    /// caller can check the records first, and leave a file that it cannot use as it was.
    pub fn restore(
        self: &Arc<Self>,
        path: &Path,
        now: Timestamp,
    ) -> io::Result<impl FnOnce() -> io::Result<()> + use<>> {
        let (file, state) = StateFile::open(path)?;
        self.records.lock().values = state.records;
        for (key, entry) in saved_touches::entries(state.counters) {
            if entry.expires > seconds(now) {
                let (mut shard, hash) = self.lock_shard(&key);
                self.insert(&mut shard, hash, &key, entry, now);
            }
        }
        let store = self.clone();
        Ok(move || {
            let (saver, requests) = mpsc::sync_channel(MAX_WAITING_SAVES);
            let _ = store.saver.set(saver);
            let store = Arc::downgrade(&store);
            thread::Builder::new()
                .name("weir-state".into())
                .spawn(move || saver::run(&store, &file, &requests))?;
            Ok(())
        })
    }

    pub async fn write(&self, write: Write) -> Result<bool, StoreError> {
        if let Some(saver) = self.saver.get() {
            return save(saver, Some(write)).await;
        }
        self.volatile_warning.call_once(|| {
            warn!(
                "this change is held in memory and will not survive a restart; \
                 set --state-file or use Redis"
            )
        });
        Ok(self.records.lock().write(write))
    }

    /// Returns once the counters as they stand are in the state file, if there is one.
    pub async fn flush(&self) -> Result<(), StoreError> {
        if let Some(saver) = self.saver.get() {
            save(saver, None).await?;
        }
        Ok(())
    }

    pub fn changes(&self, since: &Cursor) -> Changes {
        self.records.lock().changes(since)
    }

    /// Returns the counters that the state file keeps.
    pub(super) fn persistent_counters(&self) -> Vec<Row> {
        let mut rows = Vec::new();
        self.for_each_persistent(|key, entry| saved_touches::push_rows(&mut rows, key, entry));
        rows
    }

    /// A number that changes whenever a persistent counter is touched, made or removed.
    pub(super) fn persistent_checksum(&self) -> u64 {
        let mut sum = 0_u64;
        self.for_each_persistent(|key, entry| {
            sum = sum.wrapping_add(self.hasher.hash_one((key, entry.touches)))
        });
        sum
    }

    fn for_each_persistent(&self, mut visit: impl FnMut(&str, &Entry)) {
        for shard in &self.shards {
            shard.lock().for_each(|key, entry| {
                if key::is_persistent(key) {
                    visit(key, entry);
                }
            });
        }
    }
}

async fn save(saver: &SyncSender<Save>, write: Option<Write>) -> Result<bool, StoreError> {
    let (done, result) = oneshot::channel();
    saver.try_send(Save { write, done }).map_err(|_| StoreError::Overloaded)?;
    result.await.unwrap_or(Err(StoreError::Overloaded))
}
