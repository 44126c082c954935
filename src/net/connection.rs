//! One connection, from its handshake to its end.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::calls::Calls;
use super::listener::Stream;
use super::tls::in_words;
use super::{Handler, Phase, TimedBody, Tls, stopping};

const MAX_STREAMS: u32 = 4096;
/// Envoy passes on an end user's trace headers, and can be set to take 8 MiB of them. To refuse the
/// call would be to let the request through.
const MAX_HEADER_BYTES: u32 = 9 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Grpc,
    Http,
}

#[derive(Clone, Copy, Debug)]
pub struct Lifetimes {
    /// For a handshake, for a new connection's first request, and for a request to arrive whole.
    pub request: Duration,
    pub idle: Duration,
    pub keepalive: Duration,
    pub max_age: Duration,
    /// For calls in flight once a connection has been told to go away.
    pub grace: Duration,
}

#[derive(Clone)]
pub struct Server<H> {
    pub protocol: Protocol,
    pub handler: H,
    pub tls: Option<Tls>,
    pub lifetimes: Lifetimes,
    pub phase: watch::Receiver<Phase>,
}

impl<H: Handler> Server<H> {
    pub async fn serve(self, stream: Stream, peer: String) {
        let result = match &self.tls {
            None => self.speak(stream).await,
            Some(tls) => match timeout(self.lifetimes.request, tls.accept(stream)).await {
                Ok(Ok(stream)) => self.speak(stream).await,
                // A TCP health check connects and leaves without a word.
                Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                    return warn!(peer, "refused a client: {}", in_words(&error));
                }
                Ok(Err(_)) | Err(_) => return debug!(peer, "the TLS handshake did not finish"),
            },
        };
        if let Err(error) = result {
            debug!(peer, "a connection ended: {error}");
        }
    }

    async fn speak(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> hyper::Result<()> {
        let Self { protocol, handler, lifetimes, mut phase, .. } = self;
        let used = AtomicBool::new(false);
        let service = service_fn(|request: Request<Incoming>| {
            used.store(true, Relaxed);
            handler
                .handle(request.map(|body| TimedBody::new(body, lifetimes.request)))
                .map(Ok::<_, Infallible>)
        });
        let retirement = async {
            tokio::select! {
                () = stopping(&mut phase) => {}
                () = unused(&used, lifetimes) => {}
                // Spread out, or a client's connections would all be replaced at once.
                () = sleep(lifetimes.max_age.mul_f64(0.9 + fastrand::f64() / 10.0)) => {}
            }
        };

        let (stream, calls) = (TokioIo::new(stream), Calls::default());
        if protocol == Protocol::Http {
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(lifetimes.idle)
                .serve_connection(stream, service);
            return drive(
                connection,
                calls,
                http1::Connection::graceful_shutdown,
                retirement,
                lifetimes.grace,
            )
            .await;
        }
        let connection = http2::Builder::new(calls.starter.clone())
            .timer(TokioTimer::new())
            .keep_alive_interval(lifetimes.keepalive)
            .keep_alive_timeout(lifetimes.request)
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEADER_BYTES)
            // Envoy resets every call that times out. Under overload that must not look like an attack.
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .auto_date_header(false)
            .serve_connection(stream, service);
        drive(connection, calls, http2::Connection::graceful_shutdown, retirement, lifetimes.grace)
            .await
    }
}

async fn drive<C: Future<Output = hyper::Result<()>>>(
    connection: C,
    mut calls: Calls,
    go_away: fn(Pin<&mut C>),
    retirement: impl Future<Output = ()>,
    grace: Duration,
) -> hyper::Result<()> {
    let mut connection = pin!(connection);
    tokio::select! {
        biased;
        result = poll_fn(|context| calls.poll_with(connection.as_mut(), context)) => return result,
        () = retirement => go_away(connection.as_mut()),
    }
    timeout(grace, poll_fn(|context| calls.poll_with(connection.as_mut(), context)))
        .await
        .unwrap_or(Ok(()))
}

async fn unused(used: &AtomicBool, lifetimes: Lifetimes) {
    sleep(lifetimes.request.min(lifetimes.idle)).await;
    while used.swap(false, Relaxed) {
        sleep(lifetimes.idle).await;
    }
}
