//! The thread that keeps the state file up to date.

use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tracing::{error, info};

use super::MemoryStore;
use super::records::apply;
use super::state_file::{State, StateFile};
use crate::policy::Timestamp;
use crate::store::StoreError;
use crate::store::records::Write;
use crate::timing::Throttle;

const INTERVAL: Duration = Duration::from_secs(2);
/// With very many counters, saving takes at most one part in this many of a core.
const WAIT_PER_SAVE_TIME: u32 = 10;

/// A request to save, with or without a write in it.
pub struct Save {
    pub write: Option<Write>,
    pub done: oneshot::Sender<Result<bool, StoreError>>,
}

/// Writes that wait together share one save. They reach the file first and memory after, so one
/// that could not be saved has changed nothing.
pub fn run(store: &Weak<MemoryStore>, file: &StateFile, requests: &Receiver<Save>) {
    let mut wait = INTERVAL;
    let mut saved_checksum = 0;
    // This is set while saves fail, and keeps the retries from flooding the log.
    let mut failure_log: Option<Throttle> = None;
    loop {
        let saves: Vec<Save> = match requests.recv_timeout(wait) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.into_iter().chain(requests.try_iter()).collect(),
        };
        let Some(store) = store.upgrade() else { return };
        let start = Instant::now();

        let checksum = store.persistent_checksum();
        let mut error = None;
        if !saves.is_empty() || checksum != saved_checksum {
            let mut records = store.records.lock().values.clone();
            for write in saves.iter().filter_map(|save| save.write.as_ref()) {
                apply(&mut records, write);
            }
            match file.save(&State::new(records, store.persistent_counters())) {
                Ok(()) => {
                    saved_checksum = checksum;
                    if failure_log.take().is_some() {
                        info!("the state file is being written again");
                    }
                }
                Err(cause) => {
                    let path = file.path.display();
                    let cause = format!("cannot write the state file {path}: {cause}");
                    store.failed_saves.fetch_add(1, Relaxed);
                    if failure_log.get_or_insert_default().is_due(Timestamp::now()) {
                        error!("{cause}");
                    }
                    error = Some(StoreError::Unavailable(cause.into()));
                }
            }
        }
        for Save { write, done } in saves {
            let result = match (&error, write) {
                (Some(error), _) => Err(error.clone()),
                (None, Some(write)) => Ok(store.records.lock().write(write)),
                (None, None) => Ok(false),
            };
            let _ = done.send(result);
        }
        wait = INTERVAL.max(start.elapsed() * WAIT_PER_SAVE_TIME);
    }
}
