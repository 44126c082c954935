//! The threads that serve decisions, each with a runtime of its own.
//!
//! To wake another thread costs more than a decision does, and a shared runtime does so whenever two
//! tasks are ready. So all connections stay on the first core until it is full. Then they spread
//! out, and they come back when there is room.

mod balance;
mod meter;

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use balance::{Balance, REVIEW};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use meter::Meter;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};

thread_local! {
    static CURRENT: Cell<usize> = const { Cell::new(0) };
    /// How long this core has run connections, in all.
    static SERVED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// The number of the core that runs this. Any other thread counts as the first.
pub fn current() -> usize {
    CURRENT.get()
}

pub struct Cores {
    runtimes: Vec<Handle>,
    meters: Vec<Arc<Mutex<Meter>>>,
    balance: Mutex<Balance>,
}

impl Cores {
    /// They run until the runtimes that come with them are shut down.
    pub fn start(count: usize) -> io::Result<(Arc<Self>, Vec<Runtime>)> {
        let meters: Vec<_> = (0..count).map(|_| Arc::default()).collect();
        let runtimes = meters.iter().enumerate().map(runtime).collect::<io::Result<Vec<_>>>()?;
        let cores = Self {
            runtimes: runtimes.iter().map(|runtime| runtime.handle().clone()).collect(),
            meters,
            balance: Mutex::new(Balance::new(count, Instant::now())),
        };
        Ok((Arc::new(cores), runtimes))
    }

    pub fn runtimes(&self) -> &[Handle] {
        &self.runtimes
    }

    /// Runs a connection to its end, on one core at a time. It may move between any two polls.
    pub async fn run<T: Send + 'static>(
        self: Arc<Self>,
        connection: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let (connection, output) = connection.remote_handle();
        self.place(0, connection.boxed());
        output.await
    }

    fn place(self: Arc<Self>, core: usize, mut connection: BoxFuture<'static, ()>) {
        self.runtimes[core].clone().spawn(async move {
            if let Some(next) = self.stay(core, &mut connection).await {
                self.place(next, connection);
            }
        });
    }

    /// Runs a connection until it ends, or belongs on another core.
    async fn stay(&self, core: usize, connection: &mut BoxFuture<'static, ()>) -> Option<usize> {
        let (mut since, mut served_then, mut own) = (Instant::now(), SERVED.get(), Duration::ZERO);
        poll_fn(|context| {
            let start = Instant::now();
            if connection.poll_unpin(context).is_ready() {
                return Poll::Ready(None);
            }
            let now = Instant::now();
            own += now - start;
            SERVED.set(SERVED.get() + (now - start));
            if now - since < REVIEW {
                return Poll::Pending;
            }
            let part = own.div_duration_f32(SERVED.get().saturating_sub(served_then));
            (since, served_then, own) = (now, SERVED.get(), Duration::ZERO);
            self.review(core, part, now).map_or(Poll::Pending, |next| Poll::Ready(Some(next)))
        })
        .await
    }

    fn review(&self, core: usize, part: f32, now: Instant) -> Option<usize> {
        // No call waits for this. The connection is soon reviewed again.
        let mut balance = self.balance.try_lock()?;
        balance.measure(now, |core| self.meters[core].lock().busy(now));
        balance.better_core(core, part, now)
    }
}

/// Unlike a runtime for the current thread, this kind runs a woken task next. So a lane sends one
/// connection's requests while the next connection's are being read.
fn runtime((number, meter): (usize, &Arc<Mutex<Meter>>)) -> io::Result<Runtime> {
    let (waking, sleeping) = (meter.clone(), meter.clone());
    Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name(format!("weir-core-{number}"))
        .on_thread_start(move || CURRENT.set(number))
        .on_thread_unpark(move || waking.lock().wake(Instant::now()))
        .on_thread_park(move || sleeping.lock().sleep(Instant::now()))
        .enable_all()
        .build()
}
