//! `ShouldRateLimit`, on tonic's unary server. The generated stub does the same, but boxes each layer
//! and gives each call two buffers of 8 KiB, which at hundreds of calls in flight overflows the cache.

use std::sync::Arc;

use tonic::server::Grpc;
use tonic::{Response, Status};

use super::codec::Codec;
use super::convert;
use super::proto::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use crate::limiter::{Error, Limiter};
use crate::net::TimedBody;
use crate::policy::Request;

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
    match limiter.answer(&request, &headers, limiter.now()).await {
        Ok(decision) => Ok(Response::new(convert::response(decision))),
        Err(Error::Invalid(cause)) => Err(Status::invalid_argument(cause)),
        Err(Error::Store(error)) => Err(Status::unavailable(error.to_string())),
    }
}
