//! The status of a resource, as `kubectl get`, `kubectl wait` and kstatus read it.

use chrono::{DateTime, SecondsFormat, Utc};
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::object::Object;
use super::shared::{ApiError, REPLY_TIMEOUT};
use crate::source::catalog::{Report, State};

pub const FIELD_MANAGER: &str = "weir";
pub const IGNORED: &str = "IGNORED";
const MAX_MESSAGE_CHARS: usize = 2000;
const TRANSITION_TIME: &str = "lastTransitionTime";

/// Returns the status that the report calls for, without the times of its conditions.
pub fn judged(object: &Object, report: &Report, selector: Option<&str>) -> Value {
    match report.state {
        State::Accepted => status(object, "Accepted", &report.warnings.join("; "), selector),
        State::Rejected => status(object, "Rejected", report.cause(), selector),
    }
}

pub fn ignored(object: &Object, selector: &str) -> Value {
    let message = format!("it is not in force, since its labels do not match `{selector}`");
    status(object, "Ignored", &message, Some(selector))
}

fn status(object: &Object, reason: &str, message: &str, selector: Option<&str>) -> Value {
    let message: String = message.chars().take(MAX_MESSAGE_CHARS).collect();
    let generation = object.metadata.generation;
    let condition = |kind: &str, is_true: bool| {
        json!({
            "type": kind,
            "status": if is_true { "True" } else { "False" },
            "reason": reason,
            "message": if kind == "Ready" || is_true { &message } else { "" },
            "observedGeneration": generation,
        })
    };
    let is_ready = reason == "Accepted";
    json!({
        "state": reason.to_uppercase(),
        "message": message,
        "observedGeneration": generation,
        "domain": object.domain,
        "selector": selector,
        "conditions": [condition("Ready", is_ready), condition("Stalled", !is_ready)],
    })
}

fn conditions(status: &Value) -> &[Value] {
    status["conditions"].as_array().map_or(&[], Vec::as_slice)
}

/// Whether the object's state and message are those of `status`, for this generation.
pub fn has_verdict(object: &Object, status: &Value) -> bool {
    object.is_observed()
        && object.status["state"] == status["state"]
        && object.status["message"].as_str().unwrap_or_default() == status["message"]
}

/// Whether the object has all of `status` already.
pub fn is_current(object: &Object, status: &Value) -> bool {
    let has_condition = |wanted: &Value| {
        let fields = ["type", "status", "reason", "message", "observedGeneration"];
        let is_same = |old: &Value| fields.iter().all(|field| old[field] == wanted[field]);
        conditions(&object.status).iter().any(is_same)
    };
    has_verdict(object, status)
        && ["domain", "selector"].iter().all(|field| object.status[field] == status[field])
        && conditions(status).iter().all(has_condition)
}

/// With the version, the write fails if the object is no longer the one that was judged.
fn patch(object: &Object, status: &Value, now: &str) -> Value {
    // A merge patch replaces a list whole, so other controllers' conditions are sent again.
    let mut all = conditions(&object.status).to_vec();
    for mut condition in conditions(status).iter().cloned() {
        let place = all.iter().position(|old| old["type"] == condition["type"]);
        let old = place.map(|place| all.remove(place)).unwrap_or_default();
        let since = old[TRANSITION_TIME].as_str().filter(|_| old["status"] == condition["status"]);
        condition[TRANSITION_TIME] = since.unwrap_or(now).into();
        all.push(condition);
    }
    let mut status = status.clone();
    status["conditions"] = all.into();
    json!({"metadata": {"resourceVersion": object.resource_version()}, "status": status})
}

pub fn timestamp() -> String {
    DateTime::<Utc>::from(std::time::SystemTime::now()).to_rfc3339_opts(SecondsFormat::Secs, true)
}

pub async fn write(client: &Client, object: &Object, status: &Value) -> Result<(), ApiError> {
    let api = Api::<Object>::namespaced(client.clone(), &object.namespace().unwrap_or_default());
    let params = PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..Default::default() };
    let patch = Patch::Merge(patch(object, status, &timestamp()));
    timeout(REPLY_TIMEOUT, api.patch_status(&object.name_any(), &params, &patch)).await??;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_condition_keeps_its_time_until_it_changes_and_others_are_left_alone() {
        let foreign = json!({"type": "Synced", "status": "True"});
        let json = json!({"metadata": {"generation": 1}, "status": {"conditions": [foreign]}});
        let mut object: Object = serde_json::from_value(json).unwrap();
        for (reason, message, now, since) in [
            ("Accepted", "", "first", "first"),
            ("Accepted", "a warning", "second", "first"),
            ("Rejected", "a cause", "third", "third"),
        ] {
            let wanted = status(&object, reason, message, None);
            assert!(!is_current(&object, &wanted));
            object.status = patch(&object, &wanted, now)["status"].take();
            assert!(is_current(&object, &wanted));
            let [other, ready, stalled] = conditions(&object.status) else { panic!() };
            assert_eq!(*other, foreign);
            assert!(ready[TRANSITION_TIME] == since && stalled[TRANSITION_TIME] == since);
        }
    }
}
