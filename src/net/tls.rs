//! TLS for a port, with certificates that can be replaced while it serves.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, io, thread};

use anyhow::{Context, anyhow, ensure};
use arc_swap::ArcSwap;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{Acceptor, WebPkiClientVerifier};
use rustls::{RootCertStore, ServerConfig};
use tokio::time::{Instant, timeout_at};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;
use tracing::{info, warn};

use super::movable::MovableSocket;

const RELOAD_INTERVAL: Duration = Duration::from_millis(500);

/// The certificate of a port, and what it asks of clients.
#[derive(Clone)]
pub struct TlsSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// If this is set, a client must show a certificate that this CA signed.
    pub client_ca: Option<PathBuf>,
    /// If there are any, the client's certificate must hold one: a DNS name, IP address or URI.
    pub client_names: Vec<String>,
}

/// Accepts TLS connections with the port's current certificate.
#[derive(Clone)]
pub struct Tls {
    config: Arc<ArcSwap<ServerConfig>>,
    client_names: Arc<[String]>,
}

impl Tls {
    pub fn start(settings: TlsSettings, alpn: &'static str) -> anyhow::Result<Self> {
        let content = settings.content();
        let config = Arc::new(ArcSwap::from_pointee(settings.load(alpn)?));
        let tls = Self { config, client_names: settings.client_names.clone().into() };
        let config = Arc::downgrade(&tls.config);
        thread::Builder::new()
            .name("weir-tls".into())
            .spawn(move || settings.follow(alpn, content, &config))?;
        Ok(tls)
    }

    /// Gives `None` for a client that never starts a handshake, such as a TCP probe.
    pub(super) async fn accept(
        &self,
        stream: MovableSocket,
        limit: Duration,
    ) -> io::Result<Option<TlsStream<MovableSocket>>> {
        let deadline = Instant::now() + limit;
        let hello = LazyConfigAcceptor::new(Acceptor::default(), stream);
        let handshake = match timeout_at(deadline, hello).await {
            Ok(Ok(handshake)) => handshake.into_stream(self.config.load_full()),
            Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => return Err(error),
            Ok(Err(_)) | Err(_) => return Ok(None),
        };
        let too_slow = |_| io::Error::other("its TLS handshake took too long");
        let stream = timeout_at(deadline, handshake).await.map_err(too_slow)??;
        let client = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        if self.client_names.is_empty()
            || client.is_some_and(|cert| self.client_names.iter().any(|name| has_name(cert, name)))
        {
            return Ok(Some(stream));
        }
        let cause =
            format!("its certificate has none of the names {}", self.client_names.join(", "));
        Err(io::Error::new(io::ErrorKind::InvalidData, cause))
    }
}

/// Says the commonest faults in place of rustls's names for them.
pub(super) fn in_words(error: &dyn std::error::Error) -> String {
    let text = error.to_string();
    let known = [
        ("InvalidContentType", "it does not speak TLS"),
        (
            "UnsupportedCertVersion",
            "the certificate is X.509 version 1; issue it again with a subjectAltName",
        ),
        ("CaUsedAsEndEntity", "the certificate is a CA's; use one that the CA has signed"),
    ];
    known.iter().find(|(name, _)| text.contains(name)).map_or(text, |(_, words)| (*words).into())
}

fn has_name(cert: &CertificateDer<'_>, name: &str) -> bool {
    webpki::EndEntityCert::try_from(cert).is_ok_and(|cert| {
        cert.valid_uri_names().any(|uri| uri == name)
            || ServerName::try_from(name)
                .is_ok_and(|name| cert.verify_is_valid_for_subject_name(&name).is_ok())
    })
}

impl TlsSettings {
    fn content(&self) -> Vec<Option<Vec<u8>>> {
        [&self.cert, &self.key]
            .into_iter()
            .chain(&self.client_ca)
            .map(|path| fs::read(path).ok())
            .collect()
    }

    /// A certificate and its key are seldom replaced in one step, so a pair that does not fit
    /// leaves the old one in use.
    fn follow(
        &self,
        alpn: &str,
        mut content: Vec<Option<Vec<u8>>>,
        config: &Weak<ArcSwap<ServerConfig>>,
    ) {
        loop {
            thread::sleep(RELOAD_INTERVAL);
            let Some(config) = config.upgrade() else { return };
            let latest = self.content();
            if latest == content {
                continue;
            }
            content = latest;
            match self.load(alpn) {
                Ok(loaded) => {
                    config.store(Arc::new(loaded));
                    info!("loaded the new certificate {}", self.cert.display());
                }
                Err(error) => warn!("keeping the old certificate: {error:#}"),
            }
        }
    }

    fn load(&self, alpn: &str) -> anyhow::Result<ServerConfig> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        let builder = match &self.client_ca {
            None => builder.with_no_client_auth(),
            Some(path) => {
                let roots = add_roots(RootCertStore::empty(), path)?;
                builder.with_client_cert_verifier(
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build()?,
                )
            }
        };
        let (chain, key) = (certificates(&self.cert)?, private_key(&self.key)?);
        let mut config = builder.with_single_cert(chain, key).map_err(|error| {
            let (cert, key) = (self.cert.display(), self.key.display());
            match error {
                rustls::Error::InconsistentKeys(_) => anyhow!("{key} is not the key of {cert}"),
                _ => anyhow!("cannot use {cert} with {key}: {}", in_words(&error)),
            }
        })?;
        config.alpn_protocols = vec![alpn.into()];
        Ok(config)
    }
}

pub fn add_roots(mut roots: RootCertStore, path: &Path) -> anyhow::Result<RootCertStore> {
    for cert in certificates(path)? {
        roots.add(cert).with_context(|| path.display().to_string())?;
    }
    Ok(roots)
}

pub fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path)
        .with_context(|| format!("{}: cannot read a private key", path.display()))
}

pub fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.with_context(|| format!("{}: cannot read certificates", path.display()))?;
    ensure!(!all.is_empty(), "{}: there is no PEM certificate in it", path.display());
    Ok(all)
}
