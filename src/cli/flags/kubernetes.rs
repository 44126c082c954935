//! The flags for Kubernetes as a source of config.

use std::path::PathBuf;

use clap::Args;

use super::ports::cert_and_key;
use crate::cli::UsageError;
use crate::net::{Endpoint, TlsSettings};
use crate::source::KubernetesSettings;

#[derive(Args)]
#[command(next_help_heading = "Kubernetes")]
pub struct KubernetesFlags {
    /// Watch RateLimitConfig resources, with the kubeconfig or the pod's service account.
    #[arg(long)]
    pub kubernetes: bool,
    /// Watch only this namespace. Repeat for more, or use commas.
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    kubernetes_namespace: Vec<String>,
    /// Watch only resources with these labels.
    #[arg(long, value_name = "SELECTOR")]
    kubernetes_selector: Option<String>,
    /// Whether to write each resource's status. Turn it off where Gloo does.
    #[arg(long, default_value = "true")]
    kubernetes_status: bool,
    /// The memory that the rules of all resources may take. The resource that passes it is rejected.
    #[arg(long, value_name = "MIB", default_value = "128", value_parser = clap::value_parser!(u16).range(1..))]
    kubernetes_max_mib: u16,
    /// Where to serve the admission webhook, which refuses a bad resource before it is stored.
    #[arg(long, value_name = "ADDRESS")]
    webhook_addr: Option<Endpoint>,
    /// The webhook's PEM certificate chain.
    #[arg(long, value_name = "FILE")]
    webhook_tls_cert: Option<PathBuf>,
    /// The private key of --webhook-tls-cert.
    #[arg(long, value_name = "FILE")]
    webhook_tls_key: Option<PathBuf>,
}

impl KubernetesFlags {
    pub fn settings(&self) -> Option<KubernetesSettings> {
        self.kubernetes.then(|| KubernetesSettings {
            namespaces: self.kubernetes_namespace.iter().map(|name| name.trim().into()).collect(),
            selector: self.kubernetes_selector.clone(),
            write_status: self.kubernetes_status,
            max_bytes: usize::from(self.kubernetes_max_mib) << 20,
        })
    }

    pub fn webhook(&self) -> Result<Option<(&Endpoint, TlsSettings)>, UsageError> {
        let files = cert_and_key("webhook-tls", &self.webhook_tls_cert, &self.webhook_tls_key)?;
        let cause = match (&self.webhook_addr, files) {
            (None, None) => return Ok(None),
            (None, Some(_)) => "--webhook-tls-cert needs --webhook-addr",
            (Some(_), _) if !self.kubernetes => "--webhook-addr needs --kubernetes",
            (Some(_), None) => {
                "--webhook-addr needs --webhook-tls-cert, since the API server calls only over TLS"
            }
            (Some(endpoint), Some((cert, key))) => {
                let tls = TlsSettings { cert, key, client_ca: None, client_names: Vec::new() };
                return Ok(Some((endpoint, tls)));
            }
        };
        Err(UsageError(cause.into()))
    }
}
