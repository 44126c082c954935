//! A rate limit service that allows every call, and keeps its descriptors.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::proto::rate_limit_service_server::{RateLimitService, RateLimitServiceServer};
use super::proto::{RateLimitRequest, RateLimitResponse};
use super::serve_http;

/// Stands where Weir would, to see exactly what Envoy sends.
#[derive(Clone, Default)]
pub struct Recorder(Arc<Mutex<Vec<Value>>>);

impl Recorder {
    /// Returns the port.
    pub fn serve(&self) -> u16 {
        let service = RateLimitServiceServer::new(self.clone());
        serve_http(tonic::service::Routes::new(service).into_axum_router())
    }

    /// Returns the descriptors since the last call, each as its domain, entries, limit and cost.
    pub fn take(&self) -> Vec<Value> {
        std::mem::take(&mut *self.0.lock())
    }

    /// Returns the descriptors in the JSON of `weir explain`, in the form that `take` gives.
    pub fn explained(explanation: &Value) -> Vec<Value> {
        let sent = explanation["descriptors"].as_array().unwrap().iter();
        sent.map(|one| json!([one["domain"], one["entries"], one["limit_override"], one["cost"]]))
            .collect()
    }
}

#[tonic::async_trait]
impl RateLimitService for Recorder {
    async fn should_rate_limit(
        &self,
        call: tonic::Request<RateLimitRequest>,
    ) -> tonic::Result<tonic::Response<RateLimitResponse>> {
        let (call, text) =
            (call.into_inner(), |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned());
        for descriptor in call.descriptors {
            let entries: Value = descriptor
                .entries
                .iter()
                .map(|entry| json!({"key": text(&entry.key), "value": text(&entry.value)}))
                .collect();
            let limit = descriptor.limit.map(|limit| {
                format!(
                    "{} per {}",
                    limit.requests_per_unit,
                    limit.unit().as_str_name().to_lowercase()
                )
            });
            self.0.lock().push(json!([text(&call.domain), entries, limit, descriptor.hits_addend]));
        }
        Ok(RateLimitResponse { overall_code: 1, ..Default::default() }.into())
    }
}
