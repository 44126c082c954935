//! Installs the chart with Helm, and starts replicas of its Deployment as local processes.

use std::cell::OnceCell;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use super::api::Api;
use super::pod::container_command;
use super::resources::expect_ready;
use crate::harness::{LONG_TIMEOUTS, Redis, Weir, free_port, output};

const CHART: &str = "deploy/helm/weir";

pub struct Release {
    /// The name of the release and of its Deployment.
    name: String,
    namespace: String,
    /// This stands in for the chart's Redis, and all replicas share it.
    redis: OnceCell<Redis>,
    /// The port is fixed, so only one replica at a time can run if the webhook is on.
    webhook_port: u16,
    /// Each replica has its files in a folder under this one.
    pods: TempDir,
}

impl Api {
    /// Installs the chart as `weir` in the namespace `weir`.
    pub fn install(&self, values: &Value) -> Release {
        self.install_as("weir", "weir", values)
    }

    /// The name must contain `weir`, or the chart gives the Deployment another.
    pub fn install_as(&self, name: &str, namespace: &str, values: &Value) -> Release {
        let release = Release {
            name: name.into(),
            namespace: namespace.into(),
            redis: OnceCell::new(),
            webhook_port: free_port(),
            pods: TempDir::new().unwrap(),
        };
        release.upgrade(self, values);
        let condition = "--for=condition=Established --timeout=180s";
        output(&mut self.kubectl(&format!("wait {condition} crd --all")));
        release
    }
}

impl Release {
    pub fn upgrade(&self, api: &Api, values: &Value) {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, values.to_string()).unwrap();
        let Self { name, namespace, .. } = self;
        let arguments =
            format!("upgrade --install {name} {CHART} --create-namespace -n {namespace} --values");
        output(api.helm(&arguments).arg(file.path()));
    }

    /// Points the chart's webhook at loopback, since no proxy serves the Service's cluster IP. The API
    /// server still checks the certificate against the Service's name. Call this before any apply.
    pub fn route_webhook(&self, api: &Api) {
        let services = format!("/api/v1/namespaces/{}/services", self.namespace);
        api.delete(&format!("{services}/{}", self.name));
        let spec = json!({"type": "ExternalName", "externalName": "127.0.0.1"});
        api.post(&services, &json!({"metadata": {"name": self.name}, "spec": spec}));
        // The webhook fails open, so a timeout on a busy machine would look like an approval.
        let patch = json!([
            {"op": "replace", "path": "/webhooks/0/clientConfig/service/port", "value": self.webhook_port},
            {"op": "replace", "path": "/webhooks/0/timeoutSeconds", "value": 30},
        ]);
        let name = output(&mut api.kubectl("get validatingwebhookconfigurations -o name"));
        output(api.kubectl(&format!("patch {name} --type=json -p")).arg(patch.to_string()));
    }

    /// Starts a replica, and waits until it is ready.
    pub fn replica(&self, api: &Api) -> Weir {
        let weir = Weir::exactly(self.command(api));
        expect_ready(&weir);
        weir
    }

    /// Makes the command of a new replica, which has only the rights of the chart's ServiceAccount.
    pub fn command(&self, api: &Api) -> Command {
        let Self { name, namespace, .. } = self;
        let deployment =
            api.get(&format!("/apis/apps/v1/namespaces/{namespace}/deployments/{name}"));
        let pod = &deployment["spec"]["template"]["spec"];
        let root = TempDir::new_in(&self.pods).unwrap().keep();
        let mut command =
            container_command(api, namespace, pod, &root, self.webhook_port, |password| {
                let config = password.map(|password| format!("requirepass {}", json!(password)));
                self.redis
                    .get_or_init(|| Redis::with("redis-server", &config.unwrap_or_default()))
                    .url()
            });
        command.args(LONG_TIMEOUTS.split(' '));
        command
    }
}
