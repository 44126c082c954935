//! Does the kubelet's part: it turns a pod's spec into a command, with its volumes, variables and
//! token. Only the addresses and the paths differ from those in a cluster.

use std::fs;
use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::api::Api;
use crate::harness::weir;

/// The pod's files go under `root`. If the pod uses the chart's Redis, `redis_url` gets the password
/// that the pod has for it, and returns the URL to use instead.
pub fn container_command(
    api: &Api,
    namespace: &str,
    pod: &Value,
    root: &Path,
    webhook_port: u16,
    redis_url: impl Fn(Option<String>) -> String,
) -> Command {
    let core = format!("/api/v1/namespaces/{namespace}");
    let container = &pod["containers"][0];
    let mut arguments: Vec<String> = list(&container["args"]).map(|one| text(one).into()).collect();
    for mount in list(&container["volumeMounts"]) {
        let path = text(&mount["mountPath"]);
        let folder = format!("{}{path}", root.display());
        let volume = list(&pod["volumes"]).find(|volume| volume["name"] == mount["name"]).unwrap();
        write_volume(api, &core, volume, Path::new(&folder));
        for argument in &mut arguments {
            *argument = argument.replace(&format!("={path}"), &format!("={folder}"));
        }
    }

    let mut command = weir("");
    let mut password = None;
    for variable in list(&container["env"]) {
        let Some(value) = variable_value(api, &core, variable) else { continue };
        command.env(text(&variable["name"]), &value);
        if variable["name"] == "WEIR_STORE_PASSWORD" {
            password = Some(value);
        }
    }
    for argument in &arguments {
        match argument.split_once('=') {
            Some((flag, value)) if value.starts_with("[::]:") => {
                let port = if flag == "--webhook-addr" { webhook_port } else { 0 };
                command.arg(format!("{flag}=127.0.0.1:{port}"))
            }
            Some(("--store", url)) if url.ends_with("-redis:6379") => {
                command.arg(format!("--store={}", redis_url(password.clone())))
            }
            _ => command.arg(argument),
        };
    }

    if pod["automountServiceAccountToken"] != false {
        let path = format!("{core}/serviceaccounts/{}/token", text(&pod["serviceAccountName"]));
        let granted = api.post(&path, &json!({"spec": {}}));
        let kubeconfig = root.join("kubeconfig");
        fs::write(&kubeconfig, api.kubeconfig(text(&granted["status"]["token"]), namespace))
            .unwrap();
        command.env("KUBECONFIG", kubeconfig);
    }
    command
}

fn write_volume(api: &Api, core: &str, volume: &Value, folder: &Path) {
    fs::create_dir_all(folder).unwrap();
    if let Some(name) = volume["secret"]["secretName"].as_str() {
        for (key, value) in api.get(&format!("{core}/secrets/{name}"))["data"].as_object().unwrap()
        {
            fs::write(folder.join(key), decode(value)).unwrap();
        }
    } else {
        let path = format!("{core}/configmaps/{}", text(&volume["configMap"]["name"]));
        for (key, value) in api.get(&path)["data"].as_object().unwrap() {
            fs::write(folder.join(key), text(value)).unwrap();
        }
    }
}

/// Returns `None` for a variable whose optional Secret does not exist.
fn variable_value(api: &Api, core: &str, variable: &Value) -> Option<String> {
    if let Some(value) = variable["value"].as_str() {
        return Some(value.into());
    }
    let source = &variable["valueFrom"]["secretKeyRef"];
    let name = text(&source["name"]);
    let found = api.get(&format!("{core}/secrets?fieldSelector=metadata.name={name}"));
    let value = found["items"][0]["data"].get(text(&source["key"]));
    assert!(value.is_some() || source["optional"] == true, "the pod cannot start without {name}");
    value.map(decode)
}

fn decode(value: &Value) -> String {
    String::from_utf8(BASE64_STANDARD.decode(text(value)).unwrap()).unwrap()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}
