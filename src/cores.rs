//! The threads that serve decisions, each with a runtime of its own.
//!
//! To wake another thread costs more than a decision does, and a shared runtime does so whenever two
//! tasks are ready. So a connection stays on one core for life, and its calls stay with it.

use std::cell::Cell;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::JoinError;

thread_local! {
    static CURRENT: Cell<usize> = const { Cell::new(0) };
}

/// The index of the core that runs this. Any other thread counts as the first.
pub fn current() -> usize {
    CURRENT.get()
}

/// Shares connections out among the cores.
pub struct Cores {
    runtimes: Vec<Handle>,
    /// How many connections each core has.
    connections: Mutex<Vec<usize>>,
}

impl Cores {
    /// They run until the runtimes that come with them are shut down.
    pub fn start(count: usize) -> io::Result<(Arc<Self>, Vec<Runtime>)> {
        let runtimes = (0..count).map(runtime).collect::<io::Result<Vec<_>>>()?;
        let cores = Self {
            runtimes: runtimes.iter().map(|runtime| runtime.handle().clone()).collect(),
            connections: Mutex::new(vec![0; count]),
        };
        Ok((Arc::new(cores), runtimes))
    }

    pub fn runtimes(&self) -> &[Handle] {
        &self.runtimes
    }

    /// Runs a connection to its end, on the core that has the fewest.
    pub async fn run<T: Send + 'static>(
        &self,
        connection: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, JoinError> {
        let core = {
            let mut connections = self.connections.lock();
            let core = (0..connections.len()).min_by_key(|core| connections[*core]).unwrap_or(0);
            connections[core] += 1;
            core
        };
        let output = self.runtimes[core].spawn(connection).await;
        self.connections.lock()[core] -= 1;
        output
    }
}

/// Unlike a runtime for the current thread, this kind runs a woken task next. So a lane sends one
/// connection's requests while the next connection's are being read.
fn runtime(index: usize) -> io::Result<Runtime> {
    Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name(format!("weir-core-{index}"))
        .on_thread_start(move || CURRENT.set(index))
        .enable_all()
        .build()
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_new_connection_goes_to_the_core_with_the_fewest() {
        let (cores, runtimes) = Cores::start(2).unwrap();
        let short_connection = || runtimes[0].block_on(cores.run(async { current() })).unwrap();
        assert_eq!([short_connection(), short_connection()], [0, 0]);

        let mut lasting = cores.run(std::future::pending::<()>()).boxed();
        assert!((&mut lasting).now_or_never().is_none());
        assert_eq!([short_connection(), short_connection()], [1, 1]);
    }
}
