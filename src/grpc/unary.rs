//! `ShouldRateLimit`. It goes through neither hyper nor tonic, whose layers cost more than a decision.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Response};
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
    let caller = Caller { headers, deadline: deadline(headers) };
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

/// How long the caller waits, from `grpc-timeout`: some digits and a unit.
fn deadline(headers: &HeaderMap) -> Option<Duration> {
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
