//! The thread that keeps the state file up to date.

use std::sync::Weak;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tracing::error;

use super::MemoryStore;
use super::records::apply;
use super::state_file::{State, StateFile};
use crate::store::StoreError;
use crate::store::records::Write;

const INTERVAL: Duration = Duration::from_secs(2);
/// With very many counters, saving takes at most one part in this many of a core.
const REST: u32 = 10;

/// Asks for a save, with or without a write in it.
pub struct Save {
    pub write: Option<Write>,
    pub done: oneshot::Sender<Result<bool, StoreError>>,
}

/// Writes that wait together share one save. They reach the file first and memory after, so one
/// that could not be saved has changed nothing.
pub fn run(store: &Weak<MemoryStore>, file: &StateFile, asked: &Receiver<Save>) {
    let (mut wait, mut saved_activity) = (INTERVAL, 0);
    loop {
        let saves: Vec<Save> = match asked.recv_timeout(wait) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.into_iter().chain(asked.try_iter()).collect(),
        };
        let Some(store) = store.upgrade() else { return };
        let start = Instant::now();

        let activity = store.lasting_activity();
        let result = if saves.is_empty() && activity == saved_activity {
            Ok(())
        } else {
            let mut records = store.records.lock().values.clone();
            for write in saves.iter().filter_map(|save| save.write.as_ref()) {
                apply(&mut records, write);
            }
            file.save(&State::new(records, store.lasting_counters()))
                .map(|()| saved_activity = activity)
        };
        let result = result.map_err(|cause| {
            let cause = format!("cannot write the state file {}: {cause}", file.path.display());
            error!("{cause}");
            StoreError::Unavailable(cause.into())
        });
        for Save { write, done } in saves {
            let _ = done.send(
                result
                    .clone()
                    .map(|()| write.is_some_and(|write| store.records.lock().write(write))),
            );
        }
        wait = INTERVAL.max(start.elapsed() * REST);
    }
}
