//! A gRPC connection, on `h2` itself. Its calls run in its own task.
//!
//! A task for each call would cost more than its few microseconds of work. Cores are shared out by
//! connection instead, and Envoy opens one for each of its workers.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use axum::BoxError;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use h2::server::SendResponse;
use h2::{Ping, PingPong, RecvStream};
use http::Request;
use http_body::{Body, Frame};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{sleep, timeout};

use super::TimedBody;
use super::life::{Life, Lifetimes};
use crate::wakes::{in_one_turn, when_woken};

const MAX_STREAMS: u32 = 4096;
/// Envoy passes on an end user's trace headers, and can be set to take 8 MiB of them. To refuse the
/// call would be to let the request through.
const MAX_HEADER_BYTES: u32 = 9 << 20;
const WINDOW: u32 = 1 << 20;

pub type Call = Request<TimedBody<Received>>;
pub type Reply = SendResponse<Bytes>;

/// Answers the calls of a gRPC port.
pub trait Methods: Send + Sync {
    fn answer(&self, call: Call, reply: Reply) -> BoxFuture<'_, ()>;
}

pub async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    methods: &dyn Methods,
    life: &Life,
) -> Result<(), BoxError> {
    let mut connection = h2::server::Builder::new()
        .initial_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADER_BYTES)
        // Envoy resets every call that times out. Under overload that must not look like an attack.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .handshake(stream)
        .await?;
    let (pings, heard) = (connection.ping_pong().ok_or("cannot ping")?, AtomicBool::new(false));
    let (mut new, mut waiting) = (Vec::new(), FuturesUnordered::<BoxFuture<'_, ()>>::new());

    let calls = poll_fn(|context| {
        if life.take_notice() {
            connection.graceful_shutdown();
        }
        // Answers go first, so that those which are ready leave in this same turn.
        while let Poll::Ready(Some(())) = waiting.poll_next_unpin(context) {}
        // None is answered yet: each accept would write what is ready with a system call of its own.
        while let Poll::Ready(accepted) = connection.poll_accept(context) {
            let Some(accepted) = accepted else { return Poll::Ready(Ok(())) };
            new.push(accepted?);
        }
        if !new.is_empty() {
            life.note_request();
            heard.store(true, Relaxed);
            context.waker().wake_by_ref();
        }
        for (request, reply) in new.drain(..) {
            let call = request.map(|body| TimedBody::new(Received(body), life.times.request));
            let mut answer = methods.answer(call, reply);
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
pub struct Received(RecvStream);

impl Body for Received {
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
