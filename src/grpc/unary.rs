//! `ShouldRateLimit`, on tonic's unary server. The generated stub does the same, but boxes each layer
//! and gives each call two buffers of 8 KiB, which at hundreds of calls in flight overflows the cache.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use tonic::server::Grpc;
use tonic::{Response, Status};

use super::codec::Codec;
use super::convert;
use crate::limiter::{Caller, Error, Limiter};
use crate::net::TimedBody;
use crate::policy::Request;
use crate::proto::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};

pub const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

pub async fn should_rate_limit(
    limiter: Arc<Limiter>,
    call: http::Request<TimedBody>,
) -> http::Response<tonic::body::Body> {
    // Boxed, so that the layers above move a pointer about and not the decision's whole state.
    let method = tower::service_fn(|call| Box::pin(decide(&limiter, call)));
    Grpc::new(Codec).max_decoding_message_size(Request::MAX_BYTES).unary(method, call).await
}

async fn decide(
    limiter: &Limiter,
    call: tonic::Request<RateLimitRequest>,
) -> Result<Response<RateLimitResponse>, Status> {
    let (metadata, _, message) = call.into_parts();
    let (headers, request) = (metadata.into_headers(), convert::request(message));
    match limiter
        .answer(&request, Caller { headers: &headers, deadline: deadline(&headers) }, limiter.now())
        .await
    {
        Ok(decision) => Ok(Response::new(convert::response(decision))),
        Err(Error::Invalid(cause)) => Err(Status::invalid_argument(cause)),
        Err(error @ (Error::NoPolicy | Error::Store(_))) => {
            Err(Status::unavailable(error.to_string()))
        }
    }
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
