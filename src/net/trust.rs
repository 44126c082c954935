//! Whom Weir trusts as a TLS client, and how it proves who it is.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use anyhow::Context;
use rustls::{ClientConfig, RootCertStore};
use tonic::transport::{ClientTlsConfig, Identity};

use super::tls::{add_roots, certificates, private_key};

/// The TLS settings of a connection that Weir makes.
#[derive(Default)]
pub struct Trust {
    /// This CA is trusted beside the system's CAs.
    pub ca: Option<PathBuf>,
    /// Our certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl Trust {
    pub fn for_rustls(&self) -> anyhow::Result<ClientConfig> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots()?);
        Ok(match &self.identity {
            None => tls.with_no_client_auth(),
            Some((cert, key)) => {
                tls.with_client_auth_cert(certificates(cert)?, private_key(key)?)?
            }
        })
    }

    pub fn for_tonic(&self) -> anyhow::Result<ClientTlsConfig> {
        let tls = ClientTlsConfig::new().trust_anchors(self.roots()?.roots);
        let read = |path: &Path| fs::read(path).with_context(|| path.display().to_string());
        Ok(match &self.identity {
            None => tls,
            Some((cert, key)) => tls.identity(Identity::from_pem(read(cert)?, read(key)?)),
        })
    }

    fn roots(&self) -> anyhow::Result<RootCertStore> {
        static SYSTEM: LazyLock<RootCertStore> = LazyLock::new(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots
        });
        match &self.ca {
            Some(path) => add_roots(SYSTEM.clone(), path),
            None => Ok(SYSTEM.clone()),
        }
    }
}
