//! A client's connection as `h2` sees it: with every authority replaced, and no more calls at a time
//! than can be decided before their callers give up.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_read_buf;

use super::backlog::Backlog;
use super::frame::PREFACE;
use super::pacer::Pacer;
use super::reader::{FrameReader, Violation};
use crate::net::refusals::{Reason, RefusalRecorder};

const BUFFER_BYTES: usize = 32 << 10;
const MIN_READ_BYTES: usize = 4 << 10;
/// After this much, the core's other connections get a turn.
const MAX_BYTES_PER_TURN: usize = 1 << 20;
/// A client that has left this many resets unread is not read either, until it catches up.
const MAX_UNSENT_BYTES: usize = 256 << 10;

/// What the stream, which `h2` owns, and the loop that accepts its calls tell each other.
#[derive(Default)]
pub struct Shared {
    /// How many of the client's streams `h2` has dealt with, by accepting or resetting them.
    pub processed: AtomicU32,
    /// The latest call's deadline, or 0 if it had none. It stands for those of the calls that wait,
    /// whose headers have not been decoded.
    deadline_nanos: AtomicU64,
}

impl Shared {
    pub fn set_deadline(&self, deadline: Option<Duration>) {
        let nanos = deadline.and_then(|deadline| deadline.as_nanos().try_into().ok());
        self.deadline_nanos.store(nanos.unwrap_or(0), Relaxed);
    }

    fn deadline(&self) -> Option<Duration> {
        Some(Duration::from_nanos(self.deadline_nanos.load(Relaxed))).filter(|time| !time.is_zero())
    }
}

pub struct FilteredStream<'a, S> {
    inner: S,
    /// What has been read and is not yet a whole frame.
    input: BytesMut,
    reader: FrameReader,
    backlog: Backlog,
    pacer: Pacer,
    is_closed: bool,
    /// Whether one of the backlog's frames is half written, so that `h2` must wait for the rest.
    is_sending: bool,
    /// Whether reading has stopped until those frames are written.
    was_stalled: bool,
    shared: &'a Shared,
    refusals: &'a RefusalRecorder,
}

impl<'a, S: AsyncRead + Unpin> FilteredStream<'a, S> {
    /// `start` is what has already been read from `inner` after the preface.
    pub fn new(
        inner: S,
        start: &[u8],
        shared: &'a Shared,
        refusals: &'a RefusalRecorder,
    ) -> io::Result<Self> {
        let mut stream = Self {
            inner,
            input: start.into(),
            reader: FrameReader::default(),
            backlog: Backlog::default(),
            pacer: Pacer::default(),
            is_closed: false,
            is_sending: false,
            was_stalled: false,
            shared,
            refusals,
        };
        stream.backlog.to_h2.extend_from_slice(PREFACE);
        stream.queue_frames()?;
        Ok(stream)
    }

    /// Reads all that has come, sheds what has waited too long, and passes on what may start now.
    fn take_turn(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        let deadline = self.shared.deadline();
        let allowance = self.pacer.allowance(context, deadline);
        // A client that does not read wakes this task when it does, through the write that waits.
        if allowance == 0 || self.backlog.to_client.len() > MAX_UNSENT_BYTES {
            return Ok(());
        }
        let passed_before = self.backlog.passed;
        let is_drained = self.read_all(context)?;

        if let Some(deadline) = deadline
            && self.backlog.len() > allowance
        {
            let (now, waiting) = (Instant::now(), self.backlog.len());
            if let Some(cutoff) = now.checked_sub(self.pacer.max_wait(deadline, now)) {
                self.backlog.shed(cutoff, allowance);
            }
            if self.backlog.len() < waiting {
                self.pacer.note_shedding(now);
            }
        }
        self.backlog.release(allowance);
        let started = (self.backlog.passed - passed_before) as usize;
        self.pacer.spend(context, started, !is_drained || !self.backlog.is_empty());

        let dropped = self.backlog.settle();
        self.refusals.record_dropped(dropped.shed, dropped.cancelled);
        Ok(())
    }

    /// Says whether it got all there was. Only then will the socket wake this task.
    fn read_all(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        let mut total = 0;
        while !self.is_closed {
            if total >= MAX_BYTES_PER_TURN || self.backlog.is_full() {
                return Ok(false);
            }
            if !self.input.try_reclaim(MIN_READ_BYTES) {
                self.input.reserve(BUFFER_BYTES);
            }
            let Poll::Ready(count) =
                poll_read_buf(Pin::new(&mut self.inner), context, &mut self.input)?
            else {
                break;
            };
            total += count;
            self.is_closed = count == 0;
            self.queue_frames()?;
        }
        Ok(true)
    }

    fn queue_frames(&mut self) -> io::Result<()> {
        let now = Instant::now();
        let mut queue_all = || {
            while let Some(frame) = self.reader.next(&mut self.input)? {
                self.backlog.push(frame, now)?;
            }
            Ok(())
        };
        queue_all().map_err(|violation| {
            let reason = match violation {
                Violation::HeadersTooLarge => Reason::TooLarge,
                Violation::BadFrame | Violation::RapidReset => Reason::BadFraming,
            };
            self.refusals.record(reason, violation);
            io::Error::other(violation)
        })
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for FilteredStream<'_, S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.backlog.to_h2.is_empty() {
            // `h2` asks for more only when it has no whole frame left.
            this.shared.processed.store(this.backlog.passed, Relaxed);
            this.take_turn(context)?;
        }
        let is_at_end = this.is_closed && this.backlog.is_empty();
        let output = &mut this.backlog.to_h2;
        if output.is_empty() && !is_at_end {
            return Poll::Pending;
        }
        let count = output.len().min(buffer.remaining());
        buffer.put_slice(&output[..count]);
        output.advance(count);
        // One call with huge headers must not leave its memory with the connection.
        if output.is_empty() && output.try_reclaim(8 * BUFFER_BYTES) {
            *output = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> FilteredStream<'_, S> {
    /// This may start only between two of `h2`'s frames.
    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.backlog.to_client.len() > MAX_UNSENT_BYTES {
            self.was_stalled = true;
        }
        while !self.backlog.to_client.is_empty() {
            self.is_sending = true;
            let written =
                ready!(Pin::new(&mut self.inner).poll_write(context, &self.backlog.to_client))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.backlog.to_client.advance(written);
        }
        if std::mem::take(&mut self.was_stalled) {
            context.waker().wake_by_ref();
        }
        self.is_sending = false;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for FilteredStream<'_, S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.is_sending {
            ready!(self.poll_send(context))?;
        }
        Pin::new(&mut self.inner).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    /// `h2` flushes at the end of each turn, once all that it had is written.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
