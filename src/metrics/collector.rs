//! The way to a trace collector that is behind TLS.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use opentelemetry_otlp::tonic_types::transport::{ClientTlsConfig, Identity};
use opentelemetry_otlp::{Protocol, SpanExporter};
use opentelemetry_otlp::{WithExportConfig, WithHttpConfig, WithTonicConfig};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::net::{certificates, trusted_roots};

/// The exporter reads none of the standard variables for TLS, and over gRPC trusts nobody.
pub struct TlsCollector {
    pub is_grpc: bool,
    pub timeout: Duration,
    /// Trusted beside the system's CAs.
    pub ca: Option<PathBuf>,
    /// Our certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl TlsCollector {
    pub(super) fn exporter(&self) -> anyhow::Result<SpanExporter> {
        let roots = trusted_roots(self.ca.as_deref())?;
        if self.is_grpc { self.over_grpc(roots) } else { self.over_http(roots) }
    }

    fn over_grpc(&self, roots: RootCertStore) -> anyhow::Result<SpanExporter> {
        let mut tls = ClientTlsConfig::new().trust_anchors(roots.roots);
        if let Some((cert, key)) = &self.identity {
            let read = |path: &Path| std::fs::read(path).context(path.display().to_string());
            tls = tls.identity(Identity::from_pem(read(cert)?, read(key)?));
        }
        Ok(SpanExporter::builder().with_tonic().with_tls_config(tls).build()?)
    }

    fn over_http(&self, roots: RootCertStore) -> anyhow::Result<SpanExporter> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let tls = match &self.identity {
            None => tls.with_no_client_auth(),
            Some((cert, key)) => {
                let key = PrivateKeyDer::from_pem_file(key)
                    .with_context(|| format!("{}: cannot read a private key", key.display()))?;
                tls.with_client_auth_cert(certificates(cert)?, key)?
            }
        };
        let client = reqwest::blocking::Client::builder()
            .tls_backend_preconfigured(tls)
            .timeout(self.timeout);
        // A blocking client may not be built on a runtime's thread.
        let client = std::thread::Builder::new().spawn(|| client.build())?.join();
        let client = client.map_err(|_| anyhow!("cannot build the HTTP client"))??;
        let exporter = SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary);
        Ok(exporter.with_http_client(client).build()?)
    }
}
