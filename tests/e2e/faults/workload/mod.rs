//! The clients. Each sends at a steady pace to random replicas. It has only a few requests open at
//! once, so that it slows down on a busy machine and does not make it busier.
//!
//! - `calls` spends the tight limits, and writes to the ledgers.
//! - `slots` takes and ends leases on requests in flight.
//! - `blocks` blocks identities through the admin API.

pub mod blocks;
pub mod calls;
mod slots;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, Semaphore};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::clock::Clock;
use super::history::{History, Span};
use super::replicas::{Endpoint, Endpoints};
use crate::harness::RUNTIME;

/// A request that has no answer after this long has hung. Weir's own timeouts are far shorter.
const HUNG_AFTER: Duration = Duration::from_secs(20);

/// What the clients and the nemesis share.
#[derive(Clone)]
pub struct Recorder {
    pub history: Arc<Mutex<History>>,
    pub clock: Arc<Clock>,
}

pub struct Workload {
    recorder: Recorder,
    endpoints: Endpoints,
    /// Each request in flight holds this for reading.
    in_flight: Arc<RwLock<()>>,
    clients: JoinSet<()>,
}

impl Recorder {
    pub fn new(clock: Arc<Clock>) -> Self {
        let history = History { start: clock.now(), ..History::default() };
        Self { history: Arc::new(Mutex::new(history)), clock }
    }

    /// Waits for a request, and returns when it ran and its answer, unless it hung.
    async fn time<T>(&self, request: impl Future<Output = T>) -> (Span, Option<T>) {
        let start = self.clock.now();
        let answer = tokio::time::timeout(HUNG_AFTER, request).await.ok();
        (Span { start, end: self.clock.now() }, answer)
    }
}

impl Workload {
    pub fn start(seed: u64, recorder: Recorder, endpoints: Endpoints) -> Self {
        let mut workload =
            Self { recorder, endpoints, in_flight: Arc::default(), clients: JoinSet::new() };
        let mut random = Rng::with_seed(seed);
        workload.add_client(15, 4, random.fork(), calls::spend_tight_limits);
        workload.add_client(35, 3, random.fork(), calls::write_to_ledger);
        workload.add_client(25, 3, random.fork(), slots::take_or_end);
        workload.add_client(150, 2, random.fork(), blocks::block);
        workload
    }

    /// Starts a client that makes request number 0, 1 and so on, one in each `interval_ms`.
    fn add_client<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        interval_ms: u64,
        max_open: usize,
        mut random: Rng,
        request: fn(Recorder, Endpoint, u64, Rng) -> F,
    ) {
        let (recorder, endpoints) = (self.recorder.clone(), self.endpoints.clone());
        let in_flight = self.in_flight.clone();
        let open = Arc::new(Semaphore::new(max_open));
        let client = async move {
            for number in 0.. {
                let permit = open.clone().acquire_owned().await;
                let guard = in_flight.clone().read_owned().await;
                let endpoint = random.choice(endpoints.lock().iter()).unwrap().clone();
                let request = request(recorder.clone(), endpoint, number, random.fork());
                tokio::spawn(async move {
                    request.await;
                    drop((guard, permit));
                });
                sleep(Duration::from_millis(interval_ms)).await;
            }
        };
        self.clients.spawn_on(client, RUNTIME.handle());
    }

    /// Waits for the requests in flight, and allows no more until the result is dropped.
    pub fn pause(&self) -> OwnedRwLockWriteGuard<()> {
        RUNTIME.block_on(self.in_flight.clone().write_owned())
    }

    pub fn stop(mut self) {
        let _paused = self.pause();
        RUNTIME.block_on(self.clients.shutdown());
    }
}

/// Repeats an attempt until it works. It returns the last error if that takes as long as a hang.
pub fn retry<T>(mut attempt: impl FnMut() -> Result<T, String>) -> Result<T, String> {
    let start = Instant::now();
    loop {
        let result = attempt();
        if result.is_ok() || start.elapsed() > HUNG_AFTER {
            return result;
        }
        std::thread::sleep(Duration::from_millis(25));
    }
}
