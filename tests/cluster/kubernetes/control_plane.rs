//! Runs a real etcd and API server on loopback. There is no kubelet, so no pod ever runs.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::api::Api;
use super::wait_until;
use crate::harness::{Authority, Process, free_port, output, tool};

pub struct ControlPlane {
    pub api: Api,
    /// The API server and etcd, unless they are stopped.
    servers: Vec<Process>,
    controllers: Option<Process>,
    port: u16,
    authority: Authority,
    folder: TempDir,
}

impl ControlPlane {
    pub fn start() -> Self {
        let (folder, authority, port) = (TempDir::new().unwrap(), Authority::new(), free_port());
        let token = uuid::Uuid::new_v4().to_string();
        let identity = authority.issue("127.0.0.1");
        let audit_policy = json!({
            "apiVersion": "audit.k8s.io/v1",
            "kind": "Policy",
            "omitStages": ["RequestReceived"],
            "rules": [{"level": "Metadata", "userGroups": ["system:serviceaccounts"]}],
        });
        for (name, text) in [
            ("tokens.csv", format!("{token},admin,admin,system:masters\n")),
            ("audit-policy.json", audit_policy.to_string()),
            ("tls.crt", fs::read_to_string(identity.cert).unwrap()),
            ("tls.key", fs::read_to_string(identity.key).unwrap()),
        ] {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let api = Api::new(port, &authority.ca, &token);
        let mut plane =
            Self { api, servers: Vec::new(), controllers: None, port, authority, folder };
        plane.resume();
        plane
    }

    /// Starts these controllers of kube-controller-manager, such as `namespace` and
    /// `clusterrole-aggregation`. Commas separate their names.
    pub fn start_controllers(&mut self, names: &str) {
        let flags = format!("--secure-port=0 --leader-elect=false --controllers={names}");
        let mut command = self.command("kube-controller-manager", &flags);
        command.arg("--kubeconfig").arg(self.api.admin_kubeconfig());
        command.arg("--root-ca-file").arg(&self.authority.ca);
        self.controllers = Some(Process::start(&mut command));
    }

    /// Kills the API server and etcd, as a power cut would.
    pub fn stop(&mut self) {
        self.servers.clear();
    }

    /// Starts etcd on the data that it has, and the API server on its usual port.
    pub fn resume(&mut self) {
        let etcd_port = free_port();
        let [clients, peers] =
            [etcd_port, free_port()].map(|port| format!("http://127.0.0.1:{port}"));
        let flags = format!(
            "--data-dir=etcd --log-level=warn --listen-client-urls={clients} \
             --advertise-client-urls={clients} --listen-peer-urls={peers} \
             --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"
        );
        let etcd = Process::listening(&mut self.command("etcd", &flags), etcd_port);
        // The serving key signs the ServiceAccounts' tokens too.
        let flags = format!(
            "--etcd-servers={clients} --secure-port={} --bind-address=127.0.0.1 \
             --advertise-address=127.0.0.1 --endpoint-reconciler-type=none \
             --tls-cert-file=tls.crt --tls-private-key-file=tls.key \
             --token-auth-file=tokens.csv --authorization-mode=RBAC \
             --service-account-issuer=test --service-account-key-file=tls.crt \
             --service-account-signing-key-file=tls.key --service-cluster-ip-range=10.0.0.0/24 \
             --audit-policy-file=audit-policy.json --audit-log-path=audit.log",
            self.port
        );
        let mut api_server = Process::start(&mut self.command("kube-apiserver", &flags));
        wait_until("the API server is ready", || {
            assert!(api_server.is_running(), "the API server has ended");
            self.api.is_ready()
        });
        self.servers = vec![api_server, etcd];
    }

    /// Copies etcd's data. The control plane must be stopped.
    pub fn back_up(&self) {
        output(Command::new("cp").arg("-a").args([self.file("etcd"), self.file("backup")]));
    }

    /// Puts back the copy of etcd's data. The control plane must be stopped.
    pub fn restore(&self) {
        fs::remove_dir_all(self.file("etcd")).unwrap();
        fs::rename(self.file("backup"), self.file("etcd")).unwrap();
    }

    /// Returns the audit log's record of each request that a ServiceAccount has made.
    pub fn audited_requests(&self) -> Vec<Value> {
        let log = fs::read_to_string(self.file("audit.log")).unwrap();
        let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Returns how many status writes of ServiceAccounts got this HTTP status code.
    pub fn status_writes(&self, code: u16) -> usize {
        let is_counted = |request: &&Value| {
            request["objectRef"]["subresource"] == "status"
                && request["verb"] != "get"
                && request["responseStatus"]["code"] == code
        };
        self.audited_requests().iter().filter(is_counted).count()
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The program gets no variables, so that no proxy comes between it and a webhook.
    fn command(&self, program: &str, flags: &str) -> Command {
        let mut command = tool(program);
        command.env_clear().current_dir(&self.folder).args(flags.split_whitespace());
        command
    }
}
