//! A gRPC connection, on `h2` itself. Its calls run in its own task.
//!
//! A task for each call would cost more than its few microseconds of work. Cores are shared out by
//! connection instead, and Envoy opens one for each of its workers.
//!
//! `h2` reads the connection through `stream`. There `reader` cuts it into frames and mends each
//! call's authority, calls wait in the `backlog`, and the `pacer` says how many may go on.

mod backlog;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hpack;
mod pacer;
mod preface;
mod reader;
mod stream;
#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::BoxError;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use h2::server::SendResponse;
use h2::{Ping, PingPong, RecvStream};
use http::{HeaderMap, HeaderName, Request};
use http_body::{Body, Frame};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{sleep, timeout};

use self::reader::MAX_HEADER_BYTES;
use self::stream::{FilteredStream, Shared};
use super::TimedBody;
use super::life::{Life, Lifetimes};
use super::refusals::{Reason, RefusalRecorder};
use crate::timing::{in_one_turn, when_woken};

const MAX_STREAMS: u32 = 4096;
const WINDOW: u32 = 1 << 20;
/// `h2` charges up to 256 bytes for each small DATA frame that waits to be read, unless it ends its
/// stream, and closes the connection when this is spent. Every open call may have a few.
const SMALL_FRAME_BUDGET: usize = MAX_STREAMS as usize * 4 * 256;
const RESET_BY_H2: &str =
    "a call's headers are not valid HTTP/2, or its connection has too many calls open";

pub type GrpcRequest = Request<TimedBody<RequestBody>>;
pub type Responder = SendResponse<Bytes>;

/// Answers the calls of a gRPC port.
pub trait Methods: Send + Sync {
    fn answer<'a>(
        &'a self,
        call: GrpcRequest,
        responder: Responder,
        refusals: &'a RefusalRecorder,
    ) -> BoxFuture<'a, ()>;
}

pub async fn serve(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    methods: &dyn Methods,
    life: &Life,
    refusals: &RefusalRecorder,
) -> Result<(), BoxError> {
    let Some(start) = preface::read(&mut stream, refusals).await? else { return Ok(()) };
    let shared = Shared::default();
    let stream = FilteredStream::new(stream, &start, &shared, refusals)?;
    let result = serve_calls(stream, &shared, methods, life, refusals).await;
    // A connection that the client closed, or the network broke, is no refusal.
    if let Err(error) = &result
        && error.downcast_ref().is_some_and(h2::Error::is_library)
    {
        refusals.record(Reason::BadFraming, error);
    }
    result
}

async fn serve_calls(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    shared: &Shared,
    methods: &dyn Methods,
    life: &Life,
    refusals: &RefusalRecorder,
) -> Result<(), BoxError> {
    let mut connection = h2::server::Builder::new()
        .initial_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADER_BYTES as u32)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        // The backlog tells an attack from callers that time out, and passes on fewer than this at once.
        .max_pending_accept_reset_streams(8 * MAX_STREAMS as usize)
        .handshake(stream)
        .await?;
    let (pings, heard) = (connection.ping_pong().ok_or("cannot ping")?, AtomicBool::new(false));
    let (mut new, mut waiting) = (Vec::new(), FuturesUnordered::<BoxFuture<'_, ()>>::new());
    // The streams that were accepted or counted as refused. `h2` resets the others in silence.
    let mut accounted: u32 = 0;
    let mut is_closing = false;

    let calls = poll_fn(|context| {
        if life.take_notice() {
            is_closing = true;
            connection.graceful_shutdown();
        }
        // Answers go first, so that those which are ready leave in this same turn.
        while let Poll::Ready(Some(())) = waiting.poll_next_unpin(context) {}
        // None is answered yet: each accept would write what is ready with a system call of its own.
        while let Poll::Ready(accepted) = connection.poll_accept(context) {
            let Some(accepted) = accepted else { return Poll::Ready(Ok(())) };
            new.push(accepted?);
        }
        accounted += new.len() as u32;
        let refused = shared.processed.load(Relaxed).saturating_sub(accounted);
        // A stream that comes too late for a closing connection is the client's to send again.
        if refused > 0 && !is_closing {
            accounted += refused;
            refusals.record_many(refused, Reason::BadFraming, RESET_BY_H2);
        }
        if let Some((latest, _)) = new.last() {
            shared.set_deadline(deadline(latest.headers()));
            life.note_request();
            heard.store(true, Relaxed);
            context.waker().wake_by_ref();
        }
        for (request, responder) in new.drain(..) {
            let call = request.map(|body| TimedBody::new(RequestBody(body), life.times.request));
            let mut answer = methods.answer(call, responder, refusals);
            // Where one call waits the next will too, and would only be polled twice.
            if !waiting.is_empty() || answer.poll_unpin(context).is_pending() {
                waiting.push(answer);
            }
        }
        Poll::Pending
    });
    tokio::select! {
        biased;
        result = in_one_turn(calls) => result,
        () = when_woken(until_dead(pings, &heard, life.times)) => Err("a ping was not answered".into()),
    }
}

/// How long the caller waits, from `grpc-timeout`: some digits and a unit.
pub fn deadline(headers: &HeaderMap) -> Option<Duration> {
    static NAME: HeaderName = HeaderName::from_static("grpc-timeout");
    let (unit, digits) = headers.get(&NAME)?.as_bytes().split_last()?;
    let unit = match unit {
        b'n' => Duration::from_nanos(1),
        b'u' => Duration::from_micros(1),
        b'm' => Duration::from_millis(1),
        b'S' => Duration::from_secs(1),
        b'M' => Duration::from_secs(60),
        b'H' => Duration::from_secs(3600),
        _ => return None,
    };
    unit.checked_mul(str::from_utf8(digits).ok()?.parse().ok()?).filter(|time| !time.is_zero())
}

async fn until_dead(mut pings: PingPong, heard: &AtomicBool, times: Lifetimes) {
    loop {
        sleep(times.keepalive).await;
        let mut pong = pin!(pings.ping(Ping::opaque()));
        heard.store(false, Relaxed);
        // Under load the answer may be behind many calls, which show life just as well.
        while timeout(times.request, &mut pong).await.is_err() {
            if !heard.swap(false, Relaxed) {
                return;
            }
        }
    }
}

/// A call's body. gRPC has no use for a request's trailers.
pub struct RequestBody(RecvStream);

impl Body for RequestBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(data) = ready!(self.0.poll_data(context)?) else { return Poll::Ready(None) };
        self.0.flow_control().release_capacity(data.len())?;
        Poll::Ready(Some(Ok(Frame::data(data))))
    }
}
