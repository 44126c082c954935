//! A gRPC client for the rate limit service.

use std::fs;

use tonic::Status;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use super::proto::rate_limit_descriptor::Entry;
use super::proto::rate_limit_response::{Code, DescriptorStatus};
use super::proto::rate_limit_service_client::RateLimitServiceClient;
use super::proto::{RateLimitDescriptor, RateLimitRequest, RateLimitResponse};
use super::{Authority, RUNTIME, Weir};
use crate::support::certs::Identity;

/// Descriptors are separated by spaces, and their `key=value` entries by commas.
pub fn request(domain: &str, descriptors: &str) -> RateLimitRequest {
    let entry = |text: &str| {
        let (key, value) = text.split_once('=').unwrap();
        Entry { key: key.to_owned().into(), value: value.to_owned().into() }
    };
    let descriptor = |text: &str| RateLimitDescriptor {
        entries: text.split(',').map(entry).collect(),
        ..Default::default()
    };
    RateLimitRequest {
        domain: domain.to_owned().into(),
        descriptors: descriptors.split_whitespace().map(descriptor).collect(),
        hits_addend: 0,
    }
}

/// The id of the leases that an answer has given.
pub fn lease_id(response: &RateLimitResponse) -> Option<String> {
    match &response.dynamic_metadata.as_ref()?.fields.get("weir_lease")?.kind {
        Some(prost_types::value::Kind::StringValue(id)) => Some(id.clone()),
        _ => None,
    }
}

/// One connection, made on first use and again whenever it is lost.
#[derive(Clone)]
pub struct Client {
    pub channel: Channel,
}

impl Client {
    pub fn new(address: &str) -> Self {
        let scheme = if address.starts_with("unix:") { "" } else { "http://" };
        Self::to(&Endpoint::from_shared(format!("{scheme}{address}")).unwrap())
    }

    pub fn to(endpoint: &Endpoint) -> Self {
        let _runtime = RUNTIME.enter();
        Self { channel: endpoint.connect_lazy() }
    }

    pub async fn send(&self, request: RateLimitRequest) -> Result<RateLimitResponse, Status> {
        Ok(RateLimitServiceClient::new(self.channel.clone())
            .should_rate_limit(request)
            .await?
            .into_inner())
    }

    pub fn call(&self, request: RateLimitRequest) -> Result<RateLimitResponse, Status> {
        RUNTIME.block_on(self.send(request))
    }

    /// The verdict and each status's `remaining/limit`, such as `OK 2/3 -`; or the error.
    pub fn answer(&self, request: RateLimitRequest) -> String {
        let status = |status: &DescriptorStatus| match &status.current_limit {
            Some(limit) => format!(" {}/{}", status.limit_remaining, limit.requests_per_unit),
            None => " -".to_owned(),
        };
        match self.call(request) {
            Ok(response) => {
                let verdict = if response.overall_code() == Code::Ok { "OK" } else { "OVER" };
                verdict.to_owned() + &response.statuses.iter().map(status).collect::<String>()
            }
            Err(error) => format!("{:?}: {}", error.code(), error.message()),
        }
    }

    pub fn ask(&self, domain: &str, descriptors: &str) -> String {
        self.answer(request(domain, descriptors))
    }
}

/// Connects over TLS, with a client certificate if there is an `identity`.
pub fn tls_client(weir: &Weir, trusted: &Authority, identity: Option<Identity>) -> Client {
    let mut tls = ClientTlsConfig::new()
        .ca_certificate(Certificate::from_pem(fs::read(&trusted.ca).unwrap()));
    if let Some(Identity { cert, key }) = identity {
        tls = tls.identity(tonic::transport::Identity::from_pem(
            fs::read(cert).unwrap(),
            fs::read(key).unwrap(),
        ));
    }
    Client::to(
        &Endpoint::from_shared(format!("https://{}", weir.grpc)).unwrap().tls_config(tls).unwrap(),
    )
}
