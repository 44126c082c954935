//! `ShouldRateLimit`. It goes through neither hyper nor tonic, whose layers cost more than a decision.

use std::future::poll_fn;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use tonic::Status;

use super::{convert, message};
use crate::limiter::{Caller, Error, Limiter};
use crate::net::{Call, Received, Reply, TimedBody};

pub const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

/// A failure to send means that the caller has gone.
pub async fn should_rate_limit(limiter: &Limiter, call: Call, mut reply: Reply) {
    let (head, mut body) = call.into_parts();
    let answer = tokio::select! {
        biased;
        answer = decide(limiter, &head.headers, &mut body) => answer,
        // Withdraws the request from the store's queue.
        _ = poll_fn(|context| reply.poll_reset(context)) => return,
    };
    let _ = match answer {
        Ok(message) => send(message, &mut reply),
        Err(status) => reply.send_response(status.into_http(), true).map(drop),
    };
}

async fn decide(
    limiter: &Limiter,
    headers: &HeaderMap,
    body: &mut TimedBody<Received>,
) -> Result<Bytes, Status> {
    let request = convert::request(message::decode(message::read(headers, body).await?)?);
    let caller = Caller { headers, deadline: message::deadline(headers) };
    match limiter.answer(&request, caller, limiter.now()).await {
        Ok(decision) => Ok(message::encode(&convert::response(decision))),
        Err(Error::Invalid(cause)) => Err(Status::invalid_argument(cause)),
        Err(error @ (Error::NoPolicy | Error::Store(_))) => {
            Err(Status::unavailable(error.to_string()))
        }
    }
}

fn send(message: Bytes, reply: &mut Reply) -> Result<(), h2::Error> {
    let only = |name, value| {
        let mut headers = HeaderMap::with_capacity(1);
        headers.insert(name, value);
        headers
    };
    let mut head = Response::new(());
    *head.headers_mut() =
        only(CONTENT_TYPE, const { HeaderValue::from_static("application/grpc") });
    let mut stream = reply.send_response(head, false)?;
    stream.send_data(message, false)?;
    stream.send_trailers(only(Status::GRPC_STATUS, const { HeaderValue::from_static("0") }))
}
