//! A stand-in for an ADS server. It answers as go-control-plane's snapshot cache does: each request
//! earns one response, sent as soon as the request's version differs from the snapshot's.

use std::fs;
use std::net::TcpListener;
use std::sync::Arc;

use futures_util::stream::{BoxStream, StreamExt};
use parking_lot::Mutex;
use prost::Message;
use prost_types::Any;
use serde_json::Value;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, Server, ServerTlsConfig};
use tonic::{Request, Response, Status, Streaming};

use super::proto::aggregated_discovery_service_server::{
    AggregatedDiscoveryService, AggregatedDiscoveryServiceServer,
};
use super::proto::config::{RateLimitConfig, RateLimitDescriptor, RateLimitPolicy};
use super::proto::{DiscoveryRequest, DiscoveryResponse};
use crate::support::certs::Identity;
use crate::support::process::{eventually, free_port};

const TYPE_URL: &str = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig";

pub struct Ads {
    pub port: u16,
    state: Arc<State>,
    /// The server has a runtime of its own, so that dropping it ends every connection.
    runtime: Option<Runtime>,
}

#[derive(Default)]
struct State {
    /// A version and its resources.
    snapshot: watch::Sender<Option<(String, Vec<Any>)>>,
    requests: Arc<Mutex<Vec<DiscoveryRequest>>>,
    headers: Mutex<http::HeaderMap>,
}

impl Ads {
    pub fn start() -> Self {
        Self::on(free_port(), None)
    }

    /// With TLS, it has this identity and demands a certificate from this CA.
    pub fn on(port: u16, tls: Option<(&Identity, &str)>) -> Self {
        let (state, runtime) = (Arc::<State>::default(), Runtime::new().unwrap());
        let mut server = Server::builder();
        if let Some((Identity { cert, key }, ca)) = tls {
            let [cert, key, ca] = [cert, key, ca].map(|path| fs::read(path).unwrap());
            let tls =
                ServerTlsConfig::new().identity(tonic::transport::Identity::from_pem(cert, key));
            server = server.tls_config(tls.client_ca_root(Certificate::from_pem(ca))).unwrap();
        }
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let service = AggregatedDiscoveryServiceServer::from_arc(state.clone());
        runtime.spawn(async move {
            let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener).unwrap());
            server.serve_with_incoming(service, incoming).await
        });
        Self { port, state, runtime: Some(runtime) }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn set(&self, version: &str, resources: Vec<Any>) {
        self.state.snapshot.send_replace(Some((version.into(), resources)));
    }

    /// Sets the snapshot, and waits until this many clients have accepted it.
    #[track_caller]
    pub fn push(&self, version: &str, resources: Vec<Any>, clients: usize) {
        self.set(version, resources);
        let accepts = |request: &&DiscoveryRequest| {
            request.version_info == version && request.error_detail.is_none()
        };
        eventually("the snapshot is accepted", || {
            self.requests().iter().filter(accepts).count() >= clients
        });
    }

    pub fn requests(&self) -> Vec<DiscoveryRequest> {
        self.state.requests.lock().clone()
    }

    /// Returns the headers of the latest stream.
    pub fn headers(&self) -> http::HeaderMap {
        self.state.headers.lock().clone()
    }
}

impl Drop for Ads {
    fn drop(&mut self) {
        drop(self.runtime.take());
    }
}

#[tonic::async_trait]
impl AggregatedDiscoveryService for State {
    type StreamAggregatedResourcesStream = BoxStream<'static, Result<DiscoveryResponse, Status>>;

    async fn stream_aggregated_resources(
        &self,
        call: Request<Streaming<DiscoveryRequest>>,
    ) -> Result<Response<Self::StreamAggregatedResourcesStream>, Status> {
        *self.headers.lock() = call.metadata().clone().into_headers();
        let (seen, snapshots) = (self.requests.clone(), self.snapshot.subscribe());
        let answer = move |(nonce, request): (usize, Result<DiscoveryRequest, Status>)| {
            let (seen, mut snapshots) = (seen.clone(), snapshots.clone());
            async move {
                let request = request?;
                seen.lock().push(request.clone());
                let differs = |now: &Option<(String, _)>| {
                    now.as_ref().is_some_and(|now| now.0 != request.version_info)
                };
                let snapshot =
                    snapshots.wait_for(differs).await.map_err(|_| Status::aborted("gone"))?;
                let (version_info, resources) = snapshot.clone().unwrap();
                Ok(DiscoveryResponse {
                    version_info,
                    resources,
                    type_url: TYPE_URL.into(),
                    nonce: nonce.to_string(),
                })
            }
        };
        Ok(Response::new(call.into_inner().enumerate().then(answer).boxed()))
    }
}

/// Makes a resource from `descriptors` as a file has them, where `limit: N` is N a year.
pub fn resource(domain: &str, descriptors: &str) -> Any {
    fn list(items: &Value) -> Vec<RateLimitDescriptor> {
        let one = |item: &Value| RateLimitDescriptor {
            key: item["key"].as_str().unwrap().into(),
            value: item["value"].as_str().unwrap_or_default().into(),
            rate_limit: item["limit"].as_u64().map(|amount| RateLimitPolicy {
                unit: item["unit"].as_i64().unwrap_or(6) as i32,
                requests_per_unit: amount as u32,
                ..RateLimitPolicy::default()
            }),
            descriptors: list(&item["descriptors"]),
            shadow_mode: item["shadow_mode"] == true,
            ..RateLimitDescriptor::default()
        };
        items.as_array().into_iter().flatten().map(one).collect()
    }
    let descriptors = list(&serde_yaml_ng::from_str(descriptors).unwrap());
    let config = RateLimitConfig { name: domain.into(), domain: domain.into(), descriptors };
    Any { type_url: TYPE_URL.into(), value: config.encode_to_vec() }
}
