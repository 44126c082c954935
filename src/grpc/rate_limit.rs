//! Envoy's `RateLimitService`.

use std::sync::Arc;

use http::HeaderMap;
use tonic::Status;
use tonic::codec::CompressionEncoding;

pub use self::generated::rate_limit_service_server::SERVICE_NAME;
use self::generated::rate_limit_service_server::{RateLimitService, RateLimitServiceServer};
use super::{convert, refusal};
use crate::limiter::Error;
use crate::net::{Reason, deadline};
use crate::policy::Request;
use crate::proto::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use crate::service::{Caller, Service};

#[allow(clippy::all, dead_code)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/envoy.service.ratelimit.v3.RateLimitService.rs"));
}

pub const PATH: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

#[derive(Clone)]
pub struct RateLimit {
    pub service: Arc<Service>,
}

impl RateLimit {
    pub fn into_server(self) -> RateLimitServiceServer<Self> {
        RateLimitServiceServer::new(self)
            .accept_compressed(CompressionEncoding::Gzip)
            // tonic applies this both before and after decompression.
            .max_decoding_message_size(Request::MAX_BYTES)
    }

    /// Answers a call, whether tonic or the direct path has read it.
    pub async fn decide(
        &self,
        message: RateLimitRequest,
        headers: &HeaderMap,
    ) -> Result<RateLimitResponse, Status> {
        let request = convert::request(message);
        let caller = Caller { headers, deadline: deadline(headers) };
        match self.service.answer(&request, caller, self.service.limiter.now()).await {
            Ok(reply) => Ok(convert::response(reply)),
            Err(Error::Invalid(cause)) => Err(refusal::invalid(why_invalid(&request), cause)),
            Err(error @ (Error::NoPolicy | Error::Store(_))) => {
                Err(Status::unavailable(error.to_string()))
            }
        }
    }
}

#[tonic::async_trait]
impl RateLimitService for RateLimit {
    async fn should_rate_limit(
        &self,
        request: tonic::Request<RateLimitRequest>,
    ) -> Result<tonic::Response<RateLimitResponse>, Status> {
        let (metadata, _, message) = request.into_parts();
        self.decide(message, &metadata.into_headers()).await.map(tonic::Response::new)
    }
}

fn why_invalid(request: &Request) -> Reason {
    let longest = request.descriptors.iter().map(|descriptor| descriptor.entries.len()).max();
    match Request::check_size(request.descriptors.len(), longest.unwrap_or(0)) {
        Ok(()) => Reason::InvalidRequest,
        Err(_) => Reason::TooLarge,
    }
}
