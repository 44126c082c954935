//! Reloads files when they change.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;
use std::{io, thread};

use notify::{RecommendedWatcher, RecursiveMode, Watcher};
use tracing::{debug, warn};

use super::scan::{Files, Listing};
use crate::source::publisher::{Publisher, Source};

/// A change is read once the files have been still for this long, so not in mid-write.
const SETTLE_TIME: Duration = Duration::from_millis(50);
const MAX_SETTLES: usize = 8;
/// Polling covers file systems that send no events, such as NFS and some container mounts.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// A handle on the thread that keeps the publisher up to date.
pub struct FileWatcher {
    wake: SyncSender<()>,
    forced: Arc<AtomicBool>,
}

impl FileWatcher {
    /// Publishes the files as they are, and then every change.
    pub fn start(mut files: Files, publisher: Arc<Publisher>) -> io::Result<Self> {
        let listing = files.list();
        publisher.publish(Source::Files, files.load(&listing));

        let (wake, woken) = mpsc::sync_channel(1);
        let forced = Arc::new(AtomicBool::new(false));
        let events = Events::new(wake.clone());
        let reloader = Reloader { files, listing, publisher, events, forced: forced.clone() };
        thread::Builder::new().name("weir-reload".into()).spawn(move || reloader.run(&woken))?;
        Ok(Self { wake, forced })
    }

    /// Reads every file again, changed or not.
    pub fn reload(&self) {
        self.forced.store(true, Ordering::Release);
        let _ = self.wake.try_send(());
    }
}

struct Reloader {
    files: Files,
    listing: Listing,
    publisher: Arc<Publisher>,
    events: Events,
    forced: Arc<AtomicBool>,
}

impl Reloader {
    fn run(mut self, woken: &Receiver<()>) {
        self.events.watch_only(&self.listing.folders);
        while woken.recv_timeout(POLL_INTERVAL) != Err(RecvTimeoutError::Disconnected) {
            let forced = self.forced.swap(false, Ordering::Acquire);
            let mut listing = self.files.list();
            if listing == self.listing && !forced && !self.files.has_recovered() {
                // This paces the scans when something else is busy in a watched folder.
                thread::sleep(SETTLE_TIME);
                continue;
            }
            for _ in 0..MAX_SETTLES {
                thread::sleep(SETTLE_TIME);
                let latest = self.files.list();
                if latest == listing {
                    break;
                }
                listing = latest;
            }
            if forced {
                self.files.forget_stamps();
            }
            self.events.watch_only(&listing.folders);
            self.publisher.publish(Source::Files, self.files.load(&listing));
            self.listing = listing;
        }
    }
}

/// File system events only trigger a scan, so none is ever misread.
struct Events {
    watcher: Option<RecommendedWatcher>,
    watched: BTreeSet<PathBuf>,
}

impl Events {
    fn new(wake: SyncSender<()>) -> Self {
        let watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
            // Weir's own reads cause access events.
            if !event.is_ok_and(|event| event.kind.is_access()) {
                let _ = wake.try_send(());
            }
        });
        if let Err(error) = &watcher {
            warn!("no file events ({error}); looking for changes every {POLL_INTERVAL:?}");
        }
        Self { watcher: watcher.ok(), watched: BTreeSet::new() }
    }

    fn watch_only(&mut self, folders: &BTreeSet<PathBuf>) {
        let Some(watcher) = &mut self.watcher else { return };
        for gone in self.watched.difference(folders) {
            let _ = watcher.unwatch(gone);
        }
        for folder in folders.difference(&self.watched) {
            if let Err(error) = watcher.watch(folder, RecursiveMode::NonRecursive) {
                debug!("no file events for {}: {error}", folder.display());
            }
        }
        self.watched.clone_from(folders);
    }
}
