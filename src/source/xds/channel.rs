//! The way to the xDS server, and how Weir introduces itself.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use prost_types::value::Kind;
use tonic::metadata::MetadataMap;
use tonic::transport::{ClientTlsConfig, Endpoint, Identity};

use crate::net::trusted_roots;
use crate::proto::envoy::service::discovery::v3::discovery_request::Node;

pub struct XdsSettings {
    /// `HOST:PORT` or `unix:PATH`.
    pub server: String,
    pub node_id: String,
    pub node_metadata: Vec<(String, String)>,
    pub headers: MetadataMap,
    pub tls: Option<XdsTls>,
}

pub struct XdsTls {
    /// Trusted beside the system's CAs.
    pub ca: Option<PathBuf>,
    /// Our certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// What the server's certificate must name, if not its host.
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
        let Some(XdsTls { ca, identity, name }) = &self.tls else { return Ok(endpoint) };

        let mut tls = ClientTlsConfig::new().trust_anchors(trusted_roots(ca.as_deref())?.roots);
        tls = name.iter().fold(tls, ClientTlsConfig::domain_name);
        if let Some((cert, key)) = identity {
            let read = |path: &PathBuf| fs::read(path).with_context(|| path.display().to_string());
            tls = tls.identity(Identity::from_pem(read(cert)?, read(key)?));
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
