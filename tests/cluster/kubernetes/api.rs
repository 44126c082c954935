//! Calls the API server as its administrator. Direct calls are much cheaper than kubectl, so tests
//! use kubectl only where its behaviour is the point.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use http::Method;
use reqwest::blocking::{Client, RequestBuilder};
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use crate::harness::{run, tool};

pub struct Api {
    url: String,
    ca: String,
    token: String,
    client: Client,
    /// kubectl and Helm keep their caches here.
    home: TempDir,
}

impl Api {
    pub(super) fn new(port: u16, ca: &str, token: &str) -> Self {
        let trusted = reqwest::Certificate::from_pem(&fs::read(ca).unwrap()).unwrap();
        let client = Client::builder().no_proxy().tls_certs_only([trusted]);
        let api = Self {
            url: format!("https://127.0.0.1:{port}"),
            ca: ca.into(),
            token: token.into(),
            client: client.timeout(Duration::from_secs(120)).build().unwrap(),
            home: TempDir::new().unwrap(),
        };
        fs::write(api.admin_kubeconfig(), api.kubeconfig(token, "default")).unwrap();
        api
    }

    pub(super) fn admin_kubeconfig(&self) -> PathBuf {
        self.home.path().join("kubeconfig")
    }

    /// Returns the text of a kubeconfig for whoever has this token.
    pub(super) fn kubeconfig(&self, token: &str, namespace: &str) -> String {
        let context = json!({"cluster": "test", "user": "test", "namespace": namespace});
        let cluster = json!({"server": self.url, "certificate-authority": self.ca});
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{"name": "test", "context": context}],
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
        });
        config.to_string()
    }

    pub(super) fn is_ready(&self) -> bool {
        self.request(Method::GET, "/readyz").send().is_ok_and(|reply| reply.status() == 200)
    }

    /// Makes a kubectl command with these space-separated arguments.
    pub fn kubectl(&self, arguments: &str) -> Command {
        self.command("kubectl", arguments)
    }

    /// Makes a Helm command with these space-separated arguments.
    pub fn helm(&self, arguments: &str) -> Command {
        self.command("helm", arguments)
    }

    /// Runs kubectl with `-f` and a file that holds the object. Returns its exit status and output.
    pub fn kubectl_on(&self, arguments: &str, object: &Value) -> (i32, String) {
        let file = NamedTempFile::with_suffix(".json").unwrap();
        fs::write(&file, object.to_string()).unwrap();
        run(self.kubectl(arguments).arg("-f").arg(file.path()))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        send(self.request(Method::GET, path))
    }

    #[track_caller]
    pub fn post(&self, path: &str, object: &Value) -> Value {
        let request = self.request(Method::POST, path).header("content-type", "application/json");
        send(request.body(object.to_string()))
    }

    /// Creates or updates the object at this path with a server-side apply.
    #[track_caller]
    pub fn put(&self, path: &str, object: &Value) -> Value {
        let request = self.request(Method::PATCH, &format!("{path}?fieldManager=test&force=true"));
        let request = request.header("content-type", "application/apply-patch+yaml");
        send(request.body(object.to_string()))
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        send(self.request(Method::DELETE, path));
    }

    /// Creates the namespaces, whose names are separated by spaces.
    #[track_caller]
    pub fn create_namespaces(&self, names: &str) {
        for name in names.split(' ') {
            self.post("/api/v1/namespaces", &json!({"metadata": {"name": name}}));
        }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url)).bearer_auth(&self.token)
    }

    /// The program gets no other variables of this process, so it cannot reach a developer's cluster.
    fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = tool(program);
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.env("HOME", self.home.path());
        command.env("KUBECONFIG", self.admin_kubeconfig()).args(arguments.split_whitespace());
        command
    }
}

#[track_caller]
fn send(request: RequestBuilder) -> Value {
    let reply = request.send().unwrap();
    let (status, url) = (reply.status(), reply.url().clone());
    let body = reply.text().unwrap();
    assert!(status.is_success(), "{url} answered {status}: {body}");
    serde_json::from_str(&body).unwrap()
}
