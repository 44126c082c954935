//! A private certificate authority.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SanType};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tempfile::TempDir;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
    /// The path of the authority's certificate.
    pub ca: String,
}

/// The paths of a certificate and its key.
pub struct Identity {
    pub cert: String,
    pub key: String,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, format!("test CA {}", fastrand::u32(..)));
        let issuer = CertifiedIssuer::self_signed(params, new_key()).unwrap();
        let folder = TempDir::new().unwrap();
        let ca = folder.path().join("ca.pem").display().to_string();
        fs::write(&ca, issuer.pem()).unwrap();
        Self { issuer, folder, ca }
    }

    /// Issues a certificate for a DNS name, an IP address or a URI.
    pub fn issue(&self, name: &str) -> Identity {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        if name.contains("://") {
            params.subject_alt_names = vec![SanType::URI(name.try_into().unwrap())];
        }
        let key = new_key();
        let stem = self.folder.path().join(fastrand::u64(..).to_string()).display().to_string();
        let identity = Identity { cert: format!("{stem}.crt"), key: format!("{stem}.key") };
        fs::write(&identity.cert, params.signed_by(&key, &self.issuer).unwrap().pem()).unwrap();
        fs::write(&identity.key, key.serialize_pem()).unwrap();
        identity
    }

    /// Issues a certificate marked as X.509 version 1, which OpenSSL 3.0 makes when it is given no
    /// extensions.
    pub fn issue_version_1(&self) -> Identity {
        const VERSION_3: [u8; 5] = [0xa0, 3, 2, 1, 2];
        let identity = self.issue("127.0.0.1");
        let mut der = CertificateDer::from_pem_file(&identity.cert).unwrap().to_vec();
        let at = der.windows(5).position(|bytes| bytes == VERSION_3).unwrap();
        der[at + 4] = 0;
        let body = BASE64_STANDARD.encode(der);
        let pem = format!("-----BEGIN CERTIFICATE-----\n{body}\n-----END CERTIFICATE-----\n");
        fs::write(&identity.cert, pem).unwrap();
        identity
    }
}

/// P-256 is the only curve that Envoy takes in a certificate by default.
fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}
