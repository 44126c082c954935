//! The flags for an xDS server as a source of config.

use std::path::PathBuf;

use clap::Args;
use tonic::metadata::{MetadataKey, MetadataMap};

use super::ports::cert_and_key;
use crate::cli::UsageError;
use crate::net::Trust;
use crate::source::{XdsSettings, XdsTls};

#[derive(Args)]
#[command(next_help_heading = "xDS")]
pub struct XdsFlags {
    /// Take config from this ADS server, such as Envoy Gateway.
    #[arg(long, value_name = "HOST:PORT")]
    pub xds: Option<String>,
    /// The node whose snapshot to ask for.
    #[arg(long, value_name = "ID", default_value = "default")]
    xds_node_id: String,
    /// Metadata of that node. Repeat for more.
    #[arg(long, value_name = "KEY=VALUE")]
    xds_node_metadata: Vec<String>,
    /// A header to send the server. Repeat for more.
    // This is parsed later, because clap's errors would repeat a token.
    #[arg(long, value_name = "NAME:VALUE")]
    xds_header: Vec<String>,
    /// Use TLS. Each of the flags below implies it.
    #[arg(long)]
    xds_tls: bool,
    /// Trust this CA too.
    #[arg(long, value_name = "FILE")]
    xds_tls_ca: Option<PathBuf>,
    /// Show the server this client certificate. It is read for each connection.
    #[arg(long, value_name = "FILE")]
    xds_tls_cert: Option<PathBuf>,
    /// The private key of --xds-tls-cert.
    #[arg(long, value_name = "FILE")]
    xds_tls_key: Option<PathBuf>,
    /// The name that the server's certificate must have, if not its host.
    #[arg(long, value_name = "NAME")]
    xds_tls_name: Option<String>,
}

impl XdsFlags {
    pub fn settings(&self) -> Result<Option<XdsSettings>, UsageError> {
        let Some(server) = &self.xds else { return Ok(None) };
        // These forms are accepted because gRPC's Go client accepts them.
        let server = server.trim_start_matches("dns:///").trim_start_matches("passthrough:///");
        let server =
            if server.starts_with(':') { format!("localhost{server}") } else { server.into() };
        let has_port = server.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        if !server.starts_with("unix:") && (!has_port || server.contains('/')) {
            return Err(UsageError(format!("--xds: {server:?} is not HOST:PORT")));
        }

        let identity = cert_and_key("xds-tls", &self.xds_tls_cert, &self.xds_tls_key)?;
        let (ca, name) = (self.xds_tls_ca.clone(), self.xds_tls_name.clone());
        let has_tls = self.xds_tls || ca.is_some() || identity.is_some() || name.is_some();
        let tls = XdsTls { trust: Trust { ca, identity }, name };
        let item = |text: &String| match text.split_once('=') {
            Some((key, value)) => Ok((key.to_owned(), value.to_owned())),
            None => Err(UsageError(format!("--xds-node-metadata: {text:?} is not KEY=VALUE"))),
        };
        Ok(Some(XdsSettings {
            server,
            node_id: self.xds_node_id.clone(),
            node_metadata: self.xds_node_metadata.iter().map(item).collect::<Result<_, _>>()?,
            headers: self
                .headers()
                .ok_or(UsageError("--xds-header: expected NAME:VALUE, in ASCII".into()))?,
            tls: has_tls.then_some(tls),
        }))
    }

    fn headers(&self) -> Option<MetadataMap> {
        let mut headers = MetadataMap::new();
        for header in &self.xds_header {
            let (name, value) = header.split_once(':')?;
            headers.append(
                MetadataKey::from_bytes(name.trim().as_bytes()).ok()?,
                value.trim().parse().ok()?,
            );
        }
        Some(headers)
    }
}
