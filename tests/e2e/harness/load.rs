//! Concurrent calls, and a tally of their answers.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use tokio::task::JoinHandle;

use super::proto::RateLimitRequest;
use super::proto::rate_limit_response::Code;
use super::{Client, RUNTIME, Weir, eventually, request};

/// Calls that run in the background.
pub struct Load {
    shared: Arc<Shared>,
    callers: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    sent: AtomicU64,
    tally: Mutex<Tally>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    pub ok: u64,
    pub over: u64,
    pub errors: u64,
    pub last_error: Option<String>,
}

impl Load {
    /// Makes `calls` calls in all, with `in_flight` at a time on each server.
    pub fn of(
        servers: &[&Weir],
        in_flight: usize,
        calls: u64,
        make: fn(u64) -> RateLimitRequest,
    ) -> Self {
        Self::on(servers.iter().map(|server| server.client()), in_flight, calls, make)
    }

    /// Makes `calls` calls in all, with `in_flight` at a time on each of these connections.
    pub fn on(
        clients: impl Iterator<Item = Client>,
        in_flight: usize,
        calls: u64,
        make: fn(u64) -> RateLimitRequest,
    ) -> Self {
        let shared = Arc::new(Shared::default());
        let caller = |client: Client| {
            let shared = shared.clone();
            RUNTIME.spawn(async move {
                loop {
                    let number = shared.sent.fetch_add(1, SeqCst);
                    if number >= calls || shared.stop.load(SeqCst) {
                        break;
                    }
                    let answer = client.send(make(number)).await;
                    let mut tally = shared.tally.lock();
                    match answer {
                        Ok(response) if response.overall_code() == Code::Ok => tally.ok += 1,
                        Ok(_) => tally.over += 1,
                        Err(error) => {
                            tally.errors += 1;
                            tally.last_error = Some(error.to_string());
                        }
                    }
                }
            })
        };
        let callers = clients.flat_map(|client| vec![client; in_flight]).map(caller).collect();
        Self { shared, callers }
    }

    /// Steady traffic that [`yearly`](super::yearly) always allows, until it is stopped.
    pub fn background(server: &Weir) -> Self {
        Self::of(&[server], 8, 2_000_000, |number| {
            request("app", &format!("load={}", number % 100))
        })
    }

    pub fn tally(&self) -> Tally {
        self.shared.tally.lock().clone()
    }

    /// Waits for this many more answers, and tallies those alone.
    pub fn next(&self, answers: u64) -> Tally {
        let (before, total) = (self.tally(), |tally: &Tally| tally.ok + tally.over + tally.errors);
        eventually("calls are answered", || total(&self.tally()) >= total(&before) + answers);
        let now = self.tally();
        Tally {
            ok: now.ok - before.ok,
            over: now.over - before.over,
            errors: now.errors - before.errors,
            ..now
        }
    }

    pub fn finish(mut self) -> Tally {
        self.callers.drain(..).for_each(|caller| RUNTIME.block_on(caller).unwrap());
        self.tally()
    }

    pub fn stop(self) -> Tally {
        self.shared.stop.store(true, SeqCst);
        self.finish()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
    }
}
