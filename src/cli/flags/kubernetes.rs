//! The flags for Kubernetes as a source of config.

use clap::Args;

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
}

impl KubernetesFlags {
    pub fn settings(&self) -> Option<KubernetesSettings> {
        self.kubernetes.then(|| KubernetesSettings {
            namespaces: self.kubernetes_namespace.iter().map(|name| name.trim().into()).collect(),
            selector: self.kubernetes_selector.clone(),
            write_status: self.kubernetes_status,
        })
    }
}
