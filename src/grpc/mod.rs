//! The gRPC port: Envoy's rate limit service, health and reflection.

mod convert;
mod message;
mod routed;
mod unary;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::limiter::Limiter;
use crate::net::{Call, Methods, Phase, Reply};
use crate::proto::envoy::service::ratelimit::v3::rate_limit_service_server::SERVICE_NAME;
use crate::store::throttle::Throttle;

const REFLECTION: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/reflection.bin"));

/// The whole server, the service, and the name that envoyproxy/ratelimit answers to.
const HEALTH_NAMES: [&str; 3] = ["", SERVICE_NAME, "ratelimit"];

const OLD_PATHS: [&str; 2] = [
    "/envoy.service.ratelimit.v2.RateLimitService/ShouldRateLimit",
    "/pb.lyft.ratelimit.RateLimitService/ShouldRateLimit",
];

pub struct Service {
    limiter: Arc<Limiter>,
    /// All but the one method that matters, which skips the router.
    others: Routes,
    old_api: Throttle,
}

impl Service {
    pub async fn start(
        limiter: Arc<Limiter>,
        mut phase: watch::Receiver<Phase>,
    ) -> Result<Self, tonic_reflection::server::Error> {
        let (mut reporter, health) = tonic_health::server::health_reporter();
        report_health(&mut reporter, &mut phase).await;
        tokio::spawn(async move {
            while phase.changed().await.is_ok() {
                report_health(&mut reporter, &mut phase).await;
            }
        });
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(REFLECTION)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(
                    tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
                )
                .include_reflection_service(false)
        };
        let others = Routes::new(health)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?);
        Ok(Self { limiter, others: others.prepare(), old_api: Throttle::default() })
    }
}

impl Methods for Service {
    fn answer(&self, call: Call, reply: Reply) -> BoxFuture<'_, ()> {
        match call.uri().path() {
            unary::PATH => unary::should_rate_limit(&self.limiter, call, reply).boxed(),
            path => {
                // Envoy fails open on the error, so nothing else would show that it limits nothing.
                if OLD_PATHS.contains(&path) && self.old_api.is_due() {
                    tracing::warn!(
                        method = path,
                        "a call to an old rate limit API was refused; set `transport_api_version: V3` in Envoy's `rate_limit_service`"
                    );
                }
                routed::answer(self.others.clone(), call, reply).map(drop).boxed()
            }
        }
    }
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
