//! The gRPC port: Envoy's rate limit service, health and reflection.
//!
//! All three are tonic services. The usual rate limit call takes a shortcut past tonic's layers,
//! to the same handler.
//!
//! `direct` is the shortcut, and `routed` the way through tonic. `rate_limit` is the handler,
//! `codec` and `convert` read and write its messages, and `refusal` counts the calls that are
//! turned away.

mod codec;
mod convert;
mod direct;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod rate_limit;
mod refusal;
mod routed;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use self::rate_limit::{RateLimit, SERVICE_NAME};
use crate::net::{GrpcRequest, Methods, Phase, RefusalRecorder, Responder};
use crate::service::Service;

const REFLECTION: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/reflection.bin"));

/// The whole server, the service, and the name that envoyproxy/ratelimit answers to.
const HEALTH_NAMES: [&str; 3] = ["", SERVICE_NAME, "ratelimit"];

/// Sends each call of the gRPC port to its service.
pub struct Router {
    rate_limit: RateLimit,
    routes: Routes,
}

impl Router {
    pub async fn start(
        service: Arc<Service>,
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
        let rate_limit = RateLimit { service };
        let routes = Routes::new(rate_limit.clone().into_server())
            .add_service(health)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?);
        Ok(Self { rate_limit, routes: routes.prepare() })
    }
}

impl Methods for Router {
    fn answer<'a>(
        &'a self,
        call: GrpcRequest,
        responder: Responder,
        refusals: &'a RefusalRecorder,
    ) -> BoxFuture<'a, ()> {
        if direct::may_serve(&call) {
            direct::answer(self, call, responder, refusals).boxed()
        } else {
            routed::answer(&self.routes, call.map(tonic::body::Body::new), responder, refusals)
                .boxed()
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
            // This ends the `Watch` streams, which would otherwise hold their connections open.
            reporter.clear_service_status(name).await;
        }
    }
}
