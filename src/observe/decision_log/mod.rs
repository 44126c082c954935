//! The decision log's queue. A thread of its own writes, so a call never waits for a disk or a pipe.
//!
//! `line` formats a decision, and `output` writes to the file or standard output.

mod line;
mod output;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{io, thread};

pub use output::Destination;
use output::Output;
use prometheus::IntCounter;
use tracing::warn;

use crate::observe::drain;
use crate::observe::metrics::LogCounts;
use crate::policy::Timestamp;
use crate::timing::Throttle;

const MAX_QUEUED_LINES: usize = 65_536;
const MAX_QUEUED_BYTES: usize = 16 << 20;
const MAX_LINE_BYTES: usize = 1 << 20;
/// A pipe keeps a write of this size in one piece, whoever else writes to it.
const WRITE_BYTES: usize = 4096;
/// Lines gather for this long, so that a busy server does not wake the writer for each.
const GATHER: Duration = Duration::from_millis(5);

/// Writes a line of JSON for each denial, or for every call.
pub struct DecisionLog {
    /// Whether allowed calls are logged too.
    wants_all: bool,
    lines: Sender<Vec<u8>>,
    shared: Arc<Shared>,
}

struct Shared {
    /// These count the lines and bytes that are queued or being written.
    lines: AtomicUsize,
    bytes: AtomicUsize,
    counts: LogCounts,
    warnings: Throttle<10_000>,
}

impl DecisionLog {
    pub fn start(destination: Destination, wants_all: bool, counts: LogCounts) -> io::Result<Self> {
        let output = Output::open(destination)?;
        let (lines, queued) = mpsc::channel();
        let warnings = Throttle::default();
        let shared = Arc::new(Shared { lines: 0.into(), bytes: 0.into(), counts, warnings });
        let writer = shared.clone();
        thread::Builder::new()
            .name("decision-log".into())
            .spawn(move || writer.write(&queued, output))?;
        Ok(Self { wants_all, lines, shared })
    }

    /// `line` has no line end, and is not made if there is no room for it.
    fn push(&self, line: impl FnOnce() -> Vec<u8>) {
        const BEHIND: &str = "is dropping lines, because its destination does not keep up";
        let shared = &*self.shared;
        if shared.lines.load(Relaxed) >= MAX_QUEUED_LINES
            || shared.bytes.load(Relaxed) >= MAX_QUEUED_BYTES
        {
            return shared.count_dropped(&shared.counts.queue_full, 1, BEHIND);
        }
        let mut line = line();
        line.push(b'\n');
        if line.len() > MAX_LINE_BYTES {
            return shared.count_dropped(
                &shared.counts.too_long,
                1,
                "has dropped a line of over 1 MiB",
            );
        }
        shared.lines.fetch_add(1, Relaxed);
        shared.bytes.fetch_add(line.capacity(), Relaxed);
        // The writer lives as long as this sender.
        let _ = self.lines.send(line);
    }

    /// Waits for the queued lines while the destination takes them, and warns of any that are left.
    pub fn flush(&self, timeout: Duration) {
        let left = drain::wait(timeout, || self.shared.lines.load(Relaxed));
        if left > 0 {
            warn!("{left} lines of the decision log could not be written before stopping");
        }
    }
}

impl Shared {
    fn write(&self, queued: &Receiver<Vec<u8>>, mut output: Output) {
        let mut batch = Vec::new();
        while let Ok(first) = queued.recv() {
            let mut waiting = [first].into_iter().chain(queued.try_iter()).peekable();
            while waiting.peek().is_some() {
                let (mut lines, mut held) = (0, 0);
                batch.clear();
                while let Some(line) =
                    waiting.next_if(|line| lines == 0 || batch.len() + line.len() <= WRITE_BYTES)
                {
                    batch.extend_from_slice(&line);
                    lines += 1;
                    held += line.capacity();
                }
                self.write_batch(&mut output, &batch, lines);
                self.bytes.fetch_sub(held, Relaxed);
                self.lines.fetch_sub(lines, Relaxed);
            }
            thread::sleep(GATHER);
        }
    }

    fn write_batch(&self, output: &mut Output, batch: &[u8], lines: usize) {
        if let Err(error) = output.follow_rotation() {
            let warning = format!("cannot be opened again after its rotation: {error}");
            if output.is_deleted() {
                return self.count_dropped(&self.counts.write_failed, lines, &warning);
            }
            self.warn(&format!("{warning}; the old file gets its lines"));
        }
        let mut rest = batch;
        let result = output.write(&mut rest);
        let lost = memchr::memchr_iter(b'\n', rest).count();
        self.counts.written.inc_by((lines - lost) as u64);
        if let Err(error) = result {
            let warning = format!("is dropping lines, because it cannot be written: {error}");
            self.count_dropped(&self.counts.write_failed, lost, &warning);
        }
    }

    fn count_dropped(&self, count: &IntCounter, lines: usize, warning: &str) {
        count.inc_by(lines as u64);
        self.warn(warning);
    }

    fn warn(&self, warning: &str) {
        if self.warnings.is_due(Timestamp::now()) {
            warn!("the decision log {warning}");
        }
    }
}
