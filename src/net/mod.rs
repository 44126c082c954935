//! Accepts connections for both ports, and ends them when they are old, idle or no longer wanted.
//!
//! `listener` accepts a connection, `tls` shakes hands, and `connection` serves it, through `http2`
//! on the gRPC port. `life` and `body` bound how long it may take, and `refusals` counts the
//! clients that are turned away. `movable` hands a socket to a core, and `trust` is for Weir's own
//! connections as a TLS client.

mod body;
mod connection;
pub mod http2;
mod life;
mod listener;
mod movable;
mod refusals;
mod tls;
mod trust;

use std::sync::Arc;
use std::time::Duration;

pub use body::{TimedBody, TooSlow};
pub use http2::{GrpcRequest, Methods, RequestBody, Responder, deadline};
pub use life::Lifetimes;
pub use listener::{Endpoint, Listener};
pub use refusals::{Reason, RefusalRecorder, Refusals};
pub use tls::{Tls, TlsSettings};
use tokio::sync::watch;
use tokio_util::task::TaskTracker;
use tracing::warn;
pub use trust::Trust;

use crate::cores::Cores;

/// Where the server is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It is serving, but for this reason is not fit for traffic.
    Unready(&'static str),
    Ready,
    /// It is still serving, while load balancers learn that it is leaving.
    Draining,
    /// It accepts nothing, and is finishing the calls in flight.
    Stopping,
}

/// Answers the requests of a port.
#[derive(Clone)]
pub enum Handler {
    Grpc(Arc<dyn Methods>, Arc<Cores>),
    Http(axum::Router),
}

impl Handler {
    /// The name of its protocol in a TLS handshake.
    pub fn alpn(&self) -> &'static str {
        match self {
            Self::Grpc(..) => "h2",
            Self::Http(_) => "http/1.1",
        }
    }
}

/// One port, and how its connections are served.
pub struct Port {
    pub listener: Listener,
    pub handler: Handler,
    pub tls: Option<Tls>,
    pub lifetimes: Lifetimes,
    pub refusals: Arc<Refusals>,
}

impl Port {
    /// Serves until [`Phase::Stopping`], and returns when every connection has closed.
    pub async fn serve(self, mut phase: watch::Receiver<Phase>) {
        let Self { listener, handler, tls, lifetimes, refusals } = self;
        let server = connection::Server { handler, tls, lifetimes, phase: phase.clone() };
        let connections = TaskTracker::new();
        loop {
            let accepted = tokio::select! {
                biased;
                accepted = listener.accept() => accepted,
                () = stopping(&mut phase) => break,
            };
            match accepted {
                Ok((socket, peer)) => {
                    let recorder = RefusalRecorder { port: refusals.clone(), peer };
                    connections.spawn(server.clone().serve(socket, recorder));
                }
                // The process is most likely out of file descriptors, which may pass.
                Err(error) => {
                    warn!("cannot accept a connection on {listener}: {error}");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
            if *phase.borrow() == Phase::Stopping {
                break;
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }
}

/// Puts an error and its sources on one line. A client's error alone says little more than
/// "transport error".
pub fn causes(error: &dyn std::error::Error) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let mut causes: Vec<String> = chain.map(tls::in_words).collect();
    // Some errors already show their source.
    causes.dedup_by(|source, error| error.contains(&**source));
    causes.join(": ")
}

async fn stopping(phase: &mut watch::Receiver<Phase>) {
    let _ = phase.wait_for(|phase| *phase == Phase::Stopping).await;
}
