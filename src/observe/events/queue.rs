//! A bounded queue in front of one sink, with retries.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tracing::{info, warn};

use super::send_error::SendError;
use super::sink::Connection;
use crate::timing::Backoff;

const MAX_QUEUED: usize = 4096;
/// The waits between tries double from this, and come to most of a minute.
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(60));
const RETRIES: u32 = 8;
/// The longest that a sink may ask to be left alone.
const MAX_PAUSE: Duration = Duration::from_secs(300);

pub struct Queue {
    events: mpsc::Sender<(Bytes, TaskTrackerToken)>,
    unfinished: TaskTracker,
    totals: Arc<Totals>,
}

#[derive(Default)]
struct Totals {
    name: String,
    sent: AtomicU64,
    dropped: AtomicU64,
    failing: AtomicBool,
}

impl Queue {
    pub fn start(name: String, connection: Connection) -> Self {
        let (events, mut queued) = mpsc::channel::<(Bytes, TaskTrackerToken)>(MAX_QUEUED);
        let queue = Self {
            events,
            unfinished: TaskTracker::new(),
            totals: Arc::new(Totals { name, ..Totals::default() }),
        };
        let totals = queue.totals.clone();
        tokio::spawn(async move {
            let pause = Pause(Mutex::new(Instant::now()));
            let send =
                async |(event, _unfinished)| deliver(&connection, event, &pause, &totals).await;
            stream::poll_fn(|context| queued.poll_recv(context))
                .for_each_concurrent(connection.concurrency(), send)
                .await;
        });
        queue
    }

    pub fn push(&self, event: Bytes) {
        if self.events.try_send((event, self.unfinished.token())).is_err() {
            self.count_dropped();
        }
    }

    pub fn count_dropped(&self) {
        self.totals.dropped.fetch_add(1, Relaxed);
    }

    pub async fn drained(&self) {
        self.unfinished.close();
        self.unfinished.wait().await;
    }

    pub fn totals(&self) -> (String, u64, u64) {
        (
            self.totals.name.clone(),
            self.totals.sent.load(Relaxed),
            self.totals.dropped.load(Relaxed),
        )
    }
}

/// The time before which nothing is sent. A sink that asks for a wait means all events, not only
/// the refused one.
struct Pause(Mutex<Instant>);

impl Pause {
    fn extend(&self, wait: Duration) {
        let mut end = self.0.lock();
        *end = (*end).max(Instant::now() + wait.min(MAX_PAUSE));
    }

    async fn ended(&self) {
        let end = || *self.0.lock();
        while end() > Instant::now() {
            sleep_until(end()).await;
        }
    }
}

async fn deliver(connection: &Connection, event: Bytes, pause: &Pause, totals: &Totals) {
    let mut backoff = BACKOFF;
    for retry in 0..=RETRIES {
        pause.ended().await;
        let result = connection.send(event.clone()).await;
        if let Err(SendError { retry_after: Some(wait), .. }) = result {
            pause.extend(wait);
        }
        match (&result, totals.failing.swap(result.is_err(), Relaxed)) {
            (Err(SendError { cause, .. }), false) => {
                warn!(sink = totals.name, "cannot send events: {cause}")
            }
            (Ok(()), true) => info!(sink = totals.name, "events are being sent again"),
            _ => {}
        }
        match result {
            Ok(()) => {
                totals.sent.fetch_add(1, Relaxed);
                return;
            }
            Err(refusal) if refusal.is_final || retry == RETRIES => break,
            Err(_) => sleep(backoff.next_delay()).await,
        }
    }
    totals.dropped.fetch_add(1, Relaxed);
}
