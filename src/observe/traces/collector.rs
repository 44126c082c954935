//! The connection to a trace collector that is behind TLS.

use std::time::Duration;

use anyhow::anyhow;
use opentelemetry_otlp::{
    Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};

use crate::net::Trust;

/// The TLS settings for a collector. They are needed because the exporter reads none of the
/// standard variables for TLS, and over gRPC trusts nobody.
pub struct TlsCollector {
    pub is_grpc: bool,
    pub timeout: Duration,
    pub trust: Trust,
}

impl TlsCollector {
    pub(super) fn exporter(&self) -> anyhow::Result<SpanExporter> {
        if self.is_grpc {
            let tls = self.trust.for_tonic()?;
            return Ok(SpanExporter::builder().with_tonic().with_tls_config(tls).build()?);
        }
        let client = reqwest::blocking::Client::builder()
            .tls_backend_preconfigured(self.trust.for_rustls()?)
            .timeout(self.timeout);
        // A blocking client may not be built on a runtime's thread.
        let client = std::thread::Builder::new().spawn(|| client.build())?.join();
        let client = client.map_err(|_| anyhow!("cannot build the HTTP client"))??;
        let exporter = SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary);
        Ok(exporter.with_http_client(client).build()?)
    }
}
