//! The threads that serve decisions, each with a runtime of its own.
//!
//! To wake another thread costs more than a decision does, and a shared runtime does so whenever two
//! tasks are ready. So all connections stay on the first core until it is full. Then they spread
//! out, and they come back when there is room.

mod balance;

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use balance::{Balance, REVIEW};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};

thread_local!(static CURRENT: Cell<usize> = const { Cell::new(0) });

/// The number of the core that runs this. Any other thread counts as the first.
pub fn current() -> usize {
    CURRENT.get()
}

/// One for each worker of the shared runtime, whose number follows a container's CPU quota.
pub fn runtimes(shared: &Runtime) -> io::Result<Vec<Runtime>> {
    // Unlike a runtime for the current thread, this kind runs a woken task next. So a lane sends
    // one connection's requests while the next connection's are being read.
    let start = |number| {
        Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name(format!("weir-core-{number}"))
            .on_thread_start(move || CURRENT.set(number))
            .enable_all()
            .build()
    };
    (0..shared.metrics().num_workers()).map(start).collect()
}

pub struct Cores {
    runtimes: Box<[Handle]>,
    balance: Mutex<Balance>,
}

impl Cores {
    pub fn new(runtimes: &[Runtime]) -> Arc<Self> {
        Arc::new(Self {
            runtimes: runtimes.iter().map(|runtime| runtime.handle().clone()).collect(),
            balance: Mutex::new(Balance::new(runtimes.len(), Instant::now())),
        })
    }

    pub fn runtimes(&self) -> &[Handle] {
        &self.runtimes
    }

    /// Runs `work` to its end, on one core at a time. It may move between any two polls.
    pub async fn run<T: Send + 'static>(
        self: Arc<Self>,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let (work, output) = work.remote_handle();
        self.place(0, work.boxed());
        output.await
    }

    fn place(self: Arc<Self>, core: usize, mut work: BoxFuture<'static, ()>) {
        self.runtimes[core].clone().spawn(async move {
            let (mut since, mut busy) = (Instant::now(), Duration::ZERO);
            let stay = poll_fn(|context| {
                let start = Instant::now();
                if work.poll_unpin(context).is_ready() {
                    return Poll::Ready(None);
                }
                let now = Instant::now();
                busy += now - start;
                if now - since < REVIEW {
                    return Poll::Pending;
                }
                let share = busy.div_duration_f32(now - since);
                (since, busy) = (now, Duration::ZERO);
                self.review(core, share, now).map_or(Poll::Pending, |next| Poll::Ready(Some(next)))
            });
            if let Some(next) = stay.await {
                self.place(next, work);
            }
        });
    }

    fn review(&self, core: usize, share: f32, now: Instant) -> Option<usize> {
        // No call waits for this. The connection is soon reviewed again.
        let mut balance = self.balance.try_lock()?;
        balance.measure(now, |core| self.runtimes[core].metrics().worker_total_busy_duration(0));
        balance.better_core(core, share, now)
    }
}
