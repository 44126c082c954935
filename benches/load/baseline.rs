//! A stock tonic service that answers a constant: the cost of gRPC with no rate limiting.

#[allow(clippy::all, dead_code)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/proto.rs"));
}

use generated::envoy::service::ratelimit::v3::rate_limit_response::Code;
use generated::envoy::service::ratelimit::v3::rate_limit_service_server::{
    RateLimitService, RateLimitServiceServer,
};
use generated::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};

struct Constant;

#[tonic::async_trait]
impl RateLimitService for Constant {
    async fn should_rate_limit(
        &self,
        _: tonic::Request<RateLimitRequest>,
    ) -> tonic::Result<tonic::Response<RateLimitResponse>> {
        Ok(RateLimitResponse { overall_code: Code::Ok.into(), ..RateLimitResponse::default() }
            .into())
    }
}

pub fn serve(port: u16) {
    let server = tonic::transport::Server::builder()
        .serve(([127, 0, 0, 1], port).into(), RateLimitServiceServer::new(Constant));
    tokio::runtime::Runtime::new().unwrap().block_on(server).unwrap();
}
