//! A fake of the Kubernetes API for one resource. The watcher's own tests are in `tests/cluster`, on
//! a real API server. This serves what a real one cannot be made to do: leave one kind of request
//! unanswered, run on a fast clock, lose a status write to a race, and change thousands of objects at
//! once. Tests of other features use it as a source too, so that they need no control plane.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Body;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode, Uri};
use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{Weir, serve_http, weir, with_wrong_clock};

const PAGE: usize = 200;
/// How much faster time passes for [`ApiServer::weir_with_fast_clock`].
const TIME_SPEEDUP: u32 = 20;

pub struct ApiServer {
    cluster: Arc<Mutex<Cluster>>,
    kubeconfig: NamedTempFile,
}

#[derive(Default)]
pub struct Cluster {
    /// The objects, by `namespace/name`.
    pub objects: BTreeMap<String, Value>,
    /// Each event with its version.
    log: Vec<(u64, &'static str, Value)>,
    version: u64,
    /// Raising this number leaves every open watch open but silent.
    pub silences: u64,
    /// Requests with this method get no answer.
    pub unanswered: Option<Method>,
    has_fast_clock: bool,
    /// Somebody else changes the object just before each of this many status writes.
    pub races: u32,
    pub lists: u32,
    pub status_writes: u32,
    /// The version that each watch started from.
    pub watches: Vec<u64>,
}

impl ApiServer {
    pub fn start() -> Self {
        let (cluster, kubeconfig) =
            (Arc::<Mutex<Cluster>>::default(), NamedTempFile::new().unwrap());
        let port = serve_http(axum::Router::new().fallback(answer).with_state(cluster.clone()));
        let config = json!({
            "current-context": "fake",
            "contexts": [{"name": "fake", "context": {"cluster": "fake"}}],
            "clusters": [{"name": "fake", "cluster": {"server": format!("http://127.0.0.1:{port}")}}],
        });
        serde_json::to_writer(&kubeconfig, &config).unwrap();
        Self { cluster, kubeconfig }
    }

    pub fn cluster(&self) -> MutexGuard<'_, Cluster> {
        self.cluster.lock()
    }

    fn command(&self, flags: &str) -> std::process::Command {
        let mut command = weir(&format!("serve --kubernetes {flags}"));
        command.env("KUBECONFIG", self.kubeconfig.path());
        command
    }

    pub fn weir(&self, flags: &str) -> Weir {
        Weir::start(self.command(flags))
    }

    /// Starts a Weir whose timers run fast, and makes this server's run as fast.
    pub fn weir_with_fast_clock(&self) -> Weir {
        self.cluster().has_fast_clock = true;
        let mut command = self.command("");
        with_wrong_clock(&mut command).envs([
            ("FAKETIME", &*format!("+0 x{TIME_SPEEDUP}")),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "0"),
        ]);
        Weir::start(command)
    }
}

impl Cluster {
    /// Stores an object as `kubectl apply` does. Each new object is a second younger than the last.
    pub fn apply(&mut self, key: &str, mut metadata: Value, spec: Value) {
        let ((namespace, name), old) =
            (key.split_once('/').unwrap(), self.objects.get(key).cloned().unwrap_or_default());
        let created = chrono::DateTime::from_timestamp(self.version as i64, 0).unwrap();
        let kept = |field: &str, new: Value| old["metadata"].get(field).cloned().unwrap_or(new);
        (metadata["namespace"], metadata["name"]) = (namespace.into(), name.into());
        (metadata["uid"], metadata["creationTimestamp"]) = (
            kept("uid", self.version.to_string().into()),
            kept("creationTimestamp", json!(created)),
        );
        metadata["generation"] = (old["metadata"]["generation"].as_u64().unwrap_or(0)
            + u64::from(old["spec"] != spec))
        .into();
        let object = json!({"apiVersion": "ratelimit.solo.io/v1alpha1", "kind": "RateLimitConfig", "metadata": metadata, "spec": spec, "status": old["status"]});
        self.record(if old.is_null() { "ADDED" } else { "MODIFIED" }, key, object);
    }

    pub fn delete(&mut self, key: &str) {
        self.record("DELETED", key, self.objects[key].clone());
    }

    /// Moves the version on, as changes to other kinds do, and tells the watches.
    pub fn bookmark(&mut self) -> u64 {
        self.version += 10;
        let metadata = json!({"resourceVersion": self.version.to_string()});
        self.log.push((self.version, "BOOKMARK", json!({"apiVersion": "ratelimit.solo.io/v1alpha1", "kind": "RateLimitConfig", "metadata": metadata})));
        self.version
    }

    fn record(&mut self, kind: &'static str, key: &str, mut object: Value) {
        self.version += 1;
        object["metadata"]["resourceVersion"] = self.version.to_string().into();
        self.log.push((self.version, kind, object.clone()));
        drop(if kind == "DELETED" {
            self.objects.remove(key)
        } else {
            self.objects.insert(key.into(), object)
        });
    }

    fn write_status(&mut self, key: &str, patch: &Value) -> Response {
        if self.races > 0 {
            self.races -= 1;
            self.record("MODIFIED", key, self.objects[key].clone());
        }
        let Some(mut object) = self.objects.get(key).cloned() else {
            return refuse(StatusCode::NOT_FOUND);
        };
        if patch["metadata"]
            .get("resourceVersion")
            .is_some_and(|version| *version != object["metadata"]["resourceVersion"])
        {
            return refuse(StatusCode::CONFLICT);
        }
        (object["status"], self.status_writes) = (patch["status"].clone(), self.status_writes + 1);
        self.record("MODIFIED", key, object);
        Json(&self.objects[key]).into_response()
    }
}

fn refuse(code: StatusCode) -> Response {
    let failure = json!({"kind": "Status", "apiVersion": "v1", "status": "Failure", "code": code.as_u16(), "reason": code.canonical_reason(), "message": code.to_string()});
    (code, Json(failure)).into_response()
}

async fn answer(
    shared: State<Arc<Mutex<Cluster>>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    query: Query<HashMap<String, String>>,
    body: String,
) -> Response {
    if shared.lock().unanswered.as_ref() == Some(&method) {
        return std::future::pending().await;
    }
    let mut cluster = shared.lock();
    let path: Vec<&str> = uri
        .path()
        .strip_prefix("/apis/ratelimit.solo.io/v1alpha1/")
        .unwrap_or_default()
        .split('/')
        .collect();
    let namespace = match (method.as_str(), &path[..]) {
        ("PATCH", ["namespaces", namespace, "ratelimitconfigs", name, "status"])
            if headers["content-type"] == "application/merge-patch+json" =>
        {
            return cluster.write_status(
                &format!("{namespace}/{name}"),
                &serde_json::from_str(&body).unwrap(),
            );
        }
        ("GET", ["namespaces", namespace, "ratelimitconfigs"]) => Some(namespace.to_string()),
        ("GET", ["ratelimitconfigs"]) => None,
        _ => return refuse(StatusCode::NOT_FOUND),
    };
    let selector = query.get("labelSelector").cloned();
    let selects = move |object: &Value| {
        namespace.as_ref().is_none_or(|namespace| object["metadata"]["namespace"] == **namespace)
            && selector
                .iter()
                .filter_map(|text| text.split_once('='))
                .all(|(label, value)| object["metadata"]["labels"][label] == value)
    };

    if !query.contains_key("watch") {
        // A token holds the list's version and the last key sent.
        let token = query.get("continue").and_then(|token| token.split_once(' '));
        let (version, after) = token
            .map_or((cluster.version.to_string(), ""), |(version, after)| (version.into(), after));
        cluster.lists += u32::from(token.is_none());
        let page: Vec<_> = cluster
            .objects
            .iter()
            .filter(|(key, object)| key.as_str() > after && selects(object))
            .take(PAGE)
            .collect();
        let next = page.get(PAGE - 1).map(|(key, _)| format!("{version} {key}"));
        let items: Vec<_> = page.into_iter().map(|(_, object)| object).collect();
        return Json(json!({"kind": "RateLimitConfigList", "metadata": {"resourceVersion": version, "continue": next}, "items": items})).into_response();
    }

    let from: u64 = query["resourceVersion"].parse().unwrap();
    cluster.watches.push(from);
    let (shared, silences) = (shared.0.clone(), cluster.silences);
    let time = Duration::from_secs(query["timeoutSeconds"].parse().unwrap());
    let end = Instant::now() + time / if cluster.has_fast_clock { TIME_SPEEDUP } else { 1 };
    let events = futures_util::stream::unfold(from, move |seen| {
        let (shared, selects) = (shared.clone(), selects.clone());
        async move {
            tokio::time::sleep(Duration::from_millis(10)).await;
            if shared.lock().silences > silences {
                return std::future::pending().await;
            }
            if Instant::now() > end {
                return None;
            }
            let cluster = shared.lock();
            let unseen =
                cluster.log[cluster.log.partition_point(|(version, ..)| *version <= seen)..].iter();
            let lines = unseen
                .filter(|(_, kind, object)| *kind == "BOOKMARK" || selects(object))
                .map(|(_, kind, object)| format!("{}\n", json!({"type": kind, "object": object})));
            Some((Ok::<_, Infallible>(lines.collect::<String>()), cluster.version.max(seen)))
        }
    });
    Body::from_stream(events).into_response()
}
