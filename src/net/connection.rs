//! One connection, from its handshake to its end.

use std::future::poll_fn;
use std::pin::pin;

use axum::BoxError;
use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tower::ServiceExt;
use tracing::debug;

use super::life::{Life, Lifetimes};
use super::listener::Socket;
use super::movable::MovableSocket;
use super::refusals::{Reason, RefusalRecorder};
use super::tls::in_words;
use super::{Handler, Phase, TimedBody, Tls, http2};

#[derive(Clone)]
pub struct Server {
    pub handler: Handler,
    pub tls: Option<Tls>,
    pub lifetimes: Lifetimes,
    pub phase: watch::Receiver<Phase>,
}

impl Server {
    pub async fn serve(self, socket: Socket, refusals: RefusalRecorder) {
        let (stream, peer) = (MovableSocket::new(socket), refusals.peer.clone());
        let result = match &self.tls {
            None => self.speak(stream, refusals).await,
            Some(tls) => match tls.accept(stream, self.lifetimes.request).await {
                Ok(Some(stream)) => self.speak(stream, refusals).await,
                Ok(None) => return debug!(peer, "a client left before its TLS handshake"),
                Err(error) => return refusals.record(Reason::TlsHandshake, in_words(&error)),
            },
        };
        if let Err(error) = result {
            debug!(peer, "a connection ended: {error}");
        }
    }

    async fn speak(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        refusals: RefusalRecorder,
    ) -> Result<(), BoxError> {
        let Self { handler, lifetimes, phase, .. } = self;
        let life = Life::new(lifetimes);
        match handler {
            // Only now, so that no decision waits behind a TLS handshake.
            Handler::Grpc(methods, cores) => {
                let calls = async move {
                    life.bound(http2::serve(stream, &*methods, &life, &refusals), phase).await
                };
                cores.run(calls).await?
            }
            Handler::Http(router) => life.bound(serve_http(stream, &router, &life), phase).await,
        }
    }
}

async fn serve_http(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: &axum::Router,
    life: &Life,
) -> Result<(), BoxError> {
    let service = service_fn(|request: Request<Incoming>| {
        life.note_request();
        router.clone().oneshot(request.map(|body| TimedBody::new(body, life.times.request)))
    });
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(life.times.idle)
            .serve_connection(TokioIo::new(stream), service)
    );
    let requests = poll_fn(|context| {
        if life.take_notice() {
            connection.as_mut().graceful_shutdown();
        }
        connection.as_mut().poll(context)
    });
    Ok(requests.await?)
}
