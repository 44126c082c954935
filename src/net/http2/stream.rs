//! A client's connection as `h2` reads it: through the [`Filter`].

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::filter::{Filter, FilterError};
use crate::net::refusals::{Reason, RefusalRecorder};

/// Passes what is read through the filter, and what is written unchanged.
pub struct FilteredStream<'a, S> {
    inner: S,
    filter: Filter,
    /// What the filter has written and `h2` has not yet read.
    output: BytesMut,
    /// How many of the client's streams `h2` has dealt with, by accepting or resetting them.
    processed: &'a AtomicU32,
    refusals: &'a RefusalRecorder,
}

impl<'a, S> FilteredStream<'a, S> {
    /// `start` is what has already been read from `inner`.
    pub fn new(
        inner: S,
        start: &[u8],
        processed: &'a AtomicU32,
        refusals: &'a RefusalRecorder,
    ) -> io::Result<Self> {
        let (filter, output) = Default::default();
        let mut stream = Self { inner, filter, output, processed, refusals };
        let unchanged = stream.feed(start)?;
        stream.output = [&start[..unchanged], &stream.output].concat().as_slice().into();
        Ok(stream)
    }

    fn feed(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.filter.feed(bytes, &mut self.output).map_err(|error| {
            let reason = match error {
                FilterError::HeadersTooLarge => Reason::TooLarge,
                FilterError::BadFrame => Reason::BadFraming,
            };
            self.refusals.record(reason, error);
            io::Error::other(error)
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
        while this.output.is_empty() {
            // `h2` asks for more only when it has no whole frame left.
            this.processed.store(this.filter.streams(), Relaxed);

            let start = buffer.filled().len();
            ready!(Pin::new(&mut this.inner).poll_read(context, buffer))?;
            let read = &buffer.filled()[start..];
            let is_closed = read.is_empty();
            let unchanged = this.feed(read);
            buffer.set_filled(start + unchanged.as_ref().map_or(0, |count| *count));
            if unchanged? > 0 || is_closed {
                return Poll::Ready(Ok(()));
            }
        }
        let count = this.output.len().min(buffer.remaining());
        buffer.put_slice(&this.output[..count]);
        this.output.advance(count);
        if this.output.is_empty() {
            // One call with huge headers must not leave its memory with the connection.
            this.output = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for FilteredStream<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
