//! Writes `RateLimitConfig` resources, and waits for their effects. A *key* is `namespace/name`.

use serde_json::{Value, json};

use super::api::Api;
use super::wait_until;
use crate::harness::{Weir, request};

const GROUP: &str = "/apis/ratelimit.solo.io/v1alpha1";

/// Returns a rule that gives each value of this descriptor key a yearly limit.
pub fn rule(key: &str, amount: i64) -> Value {
    json!({"key": key, "rateLimit": {"unit": "YEAR", "requestsPerUnit": amount}})
}

/// Returns a spec that limits each `user`.
pub fn limit(amount: i64) -> Value {
    json!({"raw": {"descriptors": [rule("user", amount)]}})
}

/// Returns a spec whose `requestsPerUnit` is misspelt.
pub fn typo() -> Value {
    json!({"raw": {"descriptors": [{"key": "user", "rateLimit": {"unit": "YEAR", "requestPerUnit": 5}}]}})
}

pub fn in_domain(domain: &str) -> Value {
    json!({"annotations": {"weir/domain": domain}})
}

pub fn rate_limit_config(key: &str, mut metadata: Value, spec: Value) -> Value {
    let (namespace, name) = key.split_once('/').unwrap();
    (metadata["namespace"], metadata["name"]) = (namespace.into(), name.into());
    json!({"apiVersion": "ratelimit.solo.io/v1alpha1", "kind": "RateLimitConfig", "metadata": metadata, "spec": spec})
}

pub fn path(key: &str) -> String {
    let (namespace, name) = key.split_once('/').unwrap();
    format!("{GROUP}/namespaces/{namespace}/ratelimitconfigs/{name}")
}

impl Api {
    #[track_caller]
    pub fn apply(&self, key: &str, metadata: Value, spec: Value) {
        self.put(&path(key), &rate_limit_config(key, metadata, spec));
    }

    /// Returns the status of the conditions `Ready` and `Stalled`, which must be of the latest edit.
    #[track_caller]
    pub fn ready_and_stalled(&self, key: &str) -> [String; 2] {
        let object = self.get(&path(key));
        let conditions = object["status"]["conditions"].as_array().unwrap();
        ["Ready", "Stalled"].map(|kind| {
            let condition = conditions.iter().find(|one| one["type"] == kind).unwrap();
            assert_eq!(condition["observedGeneration"], object["metadata"]["generation"], "{kind}");
            condition["status"].as_str().unwrap().into()
        })
    }

    /// Waits for this state in the status of the latest edit, and returns the status's message.
    #[track_caller]
    pub fn expect_state(&self, key: &str, state: &str) -> String {
        let mut object = Value::Null;
        wait_until(&format!("{key} is {state}"), || {
            object = self.get(&path(key));
            object["status"]["state"] == state
                && object["status"]["observedGeneration"] == object["metadata"]["generation"]
        });
        object["status"]["message"].as_str().unwrap().into()
    }
}

pub fn is_connected(weir: &Weir) -> bool {
    weir.metric(r#"weir_source_connected{source="kubernetes"}"#) == 1
}

#[track_caller]
pub fn expect_ready(weir: &Weir) {
    wait_until("the replica is ready", || weir.http.get("/healthcheck").status == 200);
}

/// Waits until the replica gives a `user` in this domain this limit, or none.
#[track_caller]
pub fn expect_limit(weir: &Weir, domain: &str, amount: Option<u32>) {
    expect_ready(weir);
    wait_until(&format!("{domain} has {amount:?}"), || limit_of(weir, domain, "user=a") == amount);
}

/// Returns the limit that the replica gives one descriptor now.
#[track_caller]
pub fn limit_of(weir: &Weir, domain: &str, descriptor: &str) -> Option<u32> {
    let response = weir.client().call(request(domain, descriptor)).unwrap();
    response.statuses[0].current_limit.as_ref().map(|limit| limit.requests_per_unit)
}
