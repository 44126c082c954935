//! Says how to reach the xDS server, and how Weir introduces itself.

use anyhow::Context;
use prost_types::value::Kind;
use tonic::metadata::MetadataMap;
use tonic::transport::Endpoint;

use crate::net::Trust;
use crate::proto::envoy::service::discovery::v3::discovery_request::Node;

/// The xDS server's address, and what Weir tells it about itself.
pub struct XdsSettings {
    /// The address is `HOST:PORT` or `unix:PATH`.
    pub server: String,
    pub node_id: String,
    pub node_metadata: Vec<(String, String)>,
    pub headers: MetadataMap,
    pub tls: Option<XdsTls>,
}

/// The TLS settings for the connection to the xDS server.
pub struct XdsTls {
    pub trust: Trust,
    /// The name that the server's certificate must have, if that is not its host.
    pub name: Option<String>,
}

impl XdsSettings {
    pub(super) fn endpoint(&self) -> anyhow::Result<Endpoint> {
        let scheme = match &self.tls {
            _ if self.server.starts_with("unix:") => "",
            Some(_) => "https://",
            None => "http://",
        };
        let endpoint = Endpoint::from_shared(format!("{scheme}{}", self.server))
            .context("the address is not HOST:PORT")?;
        let Some(XdsTls { trust, name }) = &self.tls else { return Ok(endpoint) };
        let mut tls = trust.for_tonic()?;
        if let Some(name) = name {
            tls = tls.domain_name(name);
        }
        endpoint.tls_config(tls).context("cannot use the certificates")
    }

    pub(super) fn node(&self) -> Node {
        let field = |(key, value): &(String, String)| {
            (key.clone(), prost_types::Value { kind: Some(Kind::StringValue(value.clone())) })
        };
        Node {
            id: self.node_id.clone(),
            metadata: Some(prost_types::Struct {
                fields: self.node_metadata.iter().map(field).collect(),
            }),
            user_agent_name: "weir".into(),
            user_agent_version: env!("CARGO_PKG_VERSION").into(),
        }
    }
}
