//! The gRPC port: Envoy's rate limit service, health and reflection.

mod convert;

#[allow(clippy::all, dead_code)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/proto.rs"));
}

use std::sync::Arc;

use proto::envoy::service::ratelimit::v3::rate_limit_service_server::{
    RateLimitService, RateLimitServiceServer, SERVICE_NAME,
};
use proto::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use tokio::sync::watch;
use tonic::service::Routes;
use tonic::{Response, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::limiter::{Error, Limiter};
use crate::net::Phase;
use crate::policy::{Request, Timestamp};

const REFLECTION: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/reflection.bin"));

/// The whole server, the service, and the name that envoyproxy/ratelimit answers to.
const HEALTH_NAMES: [&str; 3] = ["", SERVICE_NAME, "ratelimit"];

pub async fn routes(
    limiter: Arc<Limiter>,
    mut phase: watch::Receiver<Phase>,
) -> Result<Routes, tonic_reflection::server::Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(REFLECTION)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (mut reporter, health) = tonic_health::server::health_reporter();
    report_health(&mut reporter, &mut phase).await;
    tokio::spawn(async move {
        while phase.changed().await.is_ok() {
            report_health(&mut reporter, &mut phase).await;
        }
    });

    let service = RateLimitServiceServer::new(Service { limiter })
        .max_decoding_message_size(Request::MAX_BYTES);
    Ok(Routes::new(service)
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .prepare())
}

async fn report_health(reporter: &mut HealthReporter, phase: &mut watch::Receiver<Phase>) {
    let phase = *phase.borrow_and_update();
    for name in HEALTH_NAMES {
        let status =
            if phase == Phase::Ready { ServingStatus::Serving } else { ServingStatus::NotServing };
        reporter.set_service_status(name, status).await;
        if phase == Phase::Stopping {
            // Ends the `Watch` streams, which would otherwise hold their connections open.
            reporter.clear_service_status(name).await;
        }
    }
}

struct Service {
    limiter: Arc<Limiter>,
}

#[tonic::async_trait]
impl RateLimitService for Service {
    async fn should_rate_limit(
        &self,
        call: tonic::Request<RateLimitRequest>,
    ) -> Result<Response<RateLimitResponse>, Status> {
        let (metadata, _, message) = call.into_parts();
        let (headers, request) = (metadata.into_headers(), convert::request(message));
        match self.limiter.answer(&request, &headers, Timestamp::now()).await {
            Ok(decision) => Ok(Response::new(convert::response(decision))),
            Err(Error::Invalid(cause)) => Err(Status::invalid_argument(cause)),
            Err(Error::Store(error)) => Err(Status::unavailable(error.to_string())),
        }
    }
}
