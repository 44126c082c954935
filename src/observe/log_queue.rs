//! The queues between the program's log and standard error. A thread of its own writes, so nothing
//! that logs ever waits for a pipe or a disk.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, Thread};
use std::time::Duration;

use tracing::warn;

use super::drain;

/// Each queue takes lines until it holds this much.
const MAX_QUEUED_BYTES: usize = 4 << 20;

/// Each kind of line has a queue of its own, so that other lines cannot crowd out audit lines.
#[derive(Clone, Copy)]
pub enum LineKind {
    Audit,
    Other,
}

/// Takes whole lines, and drops those for which it has no room.
pub struct LogQueue {
    /// These arrays are indexed by [`LineKind`].
    senders: [Sender<Vec<u8>>; 2],
    totals: Arc<[Totals; 2]>,
    writer: Thread,
}

#[derive(Default)]
struct Totals {
    /// This counts the bytes that are queued or being written.
    bytes: AtomicUsize,
    dropped: AtomicU64,
    /// This counts the lines that found the queue full, until the log has said so.
    unreported: AtomicU64,
}

impl LogQueue {
    pub fn start(output: impl Write + Send + 'static) -> io::Result<Self> {
        let (audit, queued_audit) = mpsc::channel();
        let (other, queued_other) = mpsc::channel();
        let totals: Arc<[Totals; 2]> = Arc::default();
        let shared = totals.clone();
        // The tests' harness finds the thread by this name, to wait until it has written everything.
        let writer = thread::Builder::new()
            .name("weir-log".into())
            .spawn(move || write_lines(&[queued_audit, queued_other], &shared, output))?;
        Ok(Self { senders: [audit, other], totals, writer: writer.thread().clone() })
    }

    /// `line` includes its line end.
    pub fn push(&self, kind: LineKind, line: &[u8]) {
        let totals = &self.totals[kind as usize];
        if totals.bytes.load(Relaxed) >= MAX_QUEUED_BYTES {
            totals.dropped.fetch_add(1, Relaxed);
            totals.unreported.fetch_add(1, Relaxed);
            return;
        }
        totals.bytes.fetch_add(line.len(), Relaxed);
        // The writer lives as long as the process.
        let _ = self.senders[kind as usize].send(line.to_vec());
        self.writer.unpark();
    }

    /// How many lines found their queue full, or could not be written.
    pub fn dropped(&self, kind: LineKind) -> u64 {
        self.totals[kind as usize].dropped.load(Relaxed)
    }

    /// Waits for the queued lines while the output takes them, but no longer than `timeout`.
    pub fn flush(&self, timeout: Duration) {
        drain::wait(timeout, || self.totals.iter().map(|totals| totals.bytes.load(Relaxed)).sum());
    }
}

fn write_lines(queues: &[Receiver<Vec<u8>>; 2], totals: &[Totals; 2], mut output: impl Write) {
    loop {
        // Audit lines go first, since a slow reader or a stop may leave no time for the rest.
        let next = (0..queues.len()).find_map(|kind| Some((kind, queues[kind].try_recv().ok()?)));
        if let Some((kind, line)) = next {
            if output.write_all(&line).is_err() {
                totals[kind].dropped.fetch_add(1, Relaxed);
            }
            totals[kind].bytes.fetch_sub(line.len(), Relaxed);
            continue;
        }
        let [audit, other] = totals.each_ref().map(|totals| totals.unreported.swap(0, Relaxed));
        if audit + other > 0 {
            warn!(audit, other, "log lines were dropped, because standard error did not keep up");
        }
        thread::park();
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn other_lines_neither_crowd_out_nor_hold_up_an_audit_line() {
        let (reader, writer) = io::pipe().unwrap();
        let queue = LogQueue::start(writer).unwrap();
        let line = "x".repeat(1023) + "\n";
        for _ in 0..2 * MAX_QUEUED_BYTES / line.len() {
            queue.push(LineKind::Other, line.as_bytes());
        }
        queue.push(LineKind::Audit, b"audit\n");
        assert!(queue.dropped(LineKind::Other) > 0);
        assert_eq!(queue.dropped(LineKind::Audit), 0);
        // Only what the pipe had already taken, which is 1 MiB at most, comes before it.
        assert!(BufReader::new(reader).lines().take(1100).any(|line| line.unwrap() == "audit"));
    }
}
