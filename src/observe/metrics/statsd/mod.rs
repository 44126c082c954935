//! The counts as StatsD statistics, under envoyproxy/ratelimit's names.
//!
//! A thread of its own sends what has grown since the last time. Nothing is queued: while the
//! receiver is away, the counts just go on growing.
//!
//! `lines` writes the text, and `socket` sends it.

pub mod lines;
mod socket;

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{io, thread};

use hashbrown::HashMap;
use lines::Lines;
pub use lines::{Dialect, Mogrifier};
pub use socket::Receiver;
use socket::Socket;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::Metrics;
use super::rules::STATS;
use crate::policy::Timestamp;

const CALL: &str = "ratelimit_server.ShouldRateLimit";
/// Past this many calls in an interval, their times are a sample.
const MAX_TIMES: u64 = 2000;

/// Where statistics are sent, in which dialect, and how often.
pub struct Settings {
    pub receiver: Receiver,
    pub dialect: Dialect,
    pub tags: Vec<(String, String)>,
    pub interval: Duration,
    /// Whether StatsD is on only because that is envoyproxy/ratelimit's default.
    pub is_unasked: bool,
}

/// The handle of the thread that sends statistics.
pub struct Statsd {
    stop: mpsc::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl Statsd {
    /// `loads` gives how many config loads accepted every document, and how many did not.
    pub fn start(
        settings: Settings,
        metrics: Arc<Metrics>,
        loads: impl Fn() -> (u64, u64) + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, stop_requested) = mpsc::channel();
        let (done, stopped) = oneshot::channel();
        let mut sender =
            Sender { settings, metrics, socket: None, totals: HashMap::new(), is_failing: false };
        thread::Builder::new().name("weir-statsd".into()).spawn(move || {
            while stop_requested.recv_timeout(sender.settings.interval)
                == Err(RecvTimeoutError::Timeout)
            {
                sender.flush(loads());
            }
            sender.flush(loads());
            let _ = done.send(());
        })?;
        Ok(Self { stop, stopped })
    }

    /// Sends what is left.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.stopped.await;
    }
}

struct Sender {
    settings: Settings,
    metrics: Arc<Metrics>,
    socket: Option<Socket>,
    /// What each of the server's own counters stood at when it was last sent.
    totals: HashMap<String, u64>,
    is_failing: bool,
}

impl Sender {
    fn flush(&mut self, loads: (u64, u64)) {
        let result = self.send(loads);
        let Settings { receiver, is_unasked, .. } = &self.settings;
        match result {
            Err(error) if !self.is_failing => {
                self.is_failing = true;
                if *is_unasked {
                    warn!(
                        "nobody takes StatsD at {receiver} ({error}); it is envoyproxy/ratelimit's default, \
                     and USE_STATSD=false turns it off"
                    );
                } else {
                    warn!("cannot send to StatsD at {receiver}: {error}");
                }
            }
            // Over UDP, a send that works is no sign that anybody listens.
            Ok(()) if self.is_failing && receiver.is_tcp => {
                self.is_failing = false;
                info!("StatsD at {receiver} takes statistics now");
            }
            _ => {}
        }
    }

    fn send(&mut self, loads: (u64, u64)) -> io::Result<()> {
        let mut socket = match self.socket.take().filter(Socket::is_open) {
            Some(socket) => socket,
            None => self.settings.receiver.connect()?,
        };
        socket.send(&self.growth(loads))?;
        self.socket = Some(socket);
        Ok(())
    }

    fn growth(&mut self, (clean_loads, other_loads): (u64, u64)) -> String {
        let metrics = &self.metrics;
        let mut lines = Lines::new(&self.settings.dialect, &self.settings.tags);
        for (path, counts) in metrics.rules.growth(Timestamp::now()) {
            for (stat, count) in STATS.iter().zip(counts) {
                lines.count(&format!("ratelimit.service.rate_limit.{path}.{stat}"), count);
            }
        }

        let service = [
            ("config_load_success", clean_loads),
            ("config_load_error", other_loads),
            ("global_shadow_mode", metrics.shadowed.get()),
            ("call.should_rate_limit.redis_error", metrics.failed_calls.get()),
            ("call.should_rate_limit.service_error", metrics.invalid_calls.get()),
        ];
        let unknown = metrics.unknown_by_domain.totals().into_iter().map(|(domain, total)| {
            (format!("ratelimit.service.rate_limit.{domain}.domain_not_found"), total)
        });
        let service = service.map(|(name, total)| (format!("ratelimit.service.{name}"), total));
        for (name, total) in service.into_iter().chain(unknown) {
            let before = self.totals.insert(name.clone(), total).unwrap_or(0);
            lines.count(&name, total.saturating_sub(before));
        }

        let times = metrics.take_call_times();
        let calls: u64 = times.values().sum();
        lines.count(&format!("{CALL}.total_requests"), calls);
        for (millis, count) in times {
            let sampled = count.min((count * MAX_TIMES).div_ceil(calls));
            lines.times(&format!("{CALL}.response_time"), millis, sampled, count);
        }
        lines.text
    }
}
