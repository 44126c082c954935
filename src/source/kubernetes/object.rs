//! A `RateLimitConfig` as the API server sends it. Decoding takes any content, because one object
//! that failed to decode would fail the whole list.

use std::borrow::Cow;
use std::sync::Arc;

use kube::ResourceExt;
use kube::api::ObjectMeta;
use kube::core::NamespaceResourceScope;
use serde::de::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::shallow;
use crate::config::{DOMAIN_ANNOTATION, is_meant_for_weir};

#[derive(Clone, Debug)]
pub struct Object {
    pub metadata: ObjectMeta,
    /// The parts of the object that its rules depend on, as a config document. It is kept as JSON
    /// text, which is far smaller than a tree.
    pub document: Arc<str>,
    /// The domain annotation, or null. A change to it leaves the generation as it is.
    pub domain: Value,
    pub status: Value,
}

impl Object {
    /// Returns `namespace/name`.
    pub fn key(&self) -> String {
        format!("{}/{}", self.namespace().unwrap_or_default(), self.name_any())
    }

    /// Whether the status is about the spec as it is now.
    pub fn is_observed(&self) -> bool {
        // Gloo writes the generation as a string.
        let observed = &self.status["observedGeneration"];
        observed.as_i64().or_else(|| observed.as_str()?.parse().ok()) == self.metadata.generation
    }
}

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = shallow::read(deserializer)?;
        let meta = &json["metadata"];
        let text = |name: &str| meta[name].as_str().map(str::to_owned);
        let metadata = ObjectMeta {
            name: text("name"),
            namespace: text("namespace"),
            uid: text("uid"),
            resource_version: text("resourceVersion"),
            generation: meta["generation"].as_i64(),
            creation_timestamp: Deserialize::deserialize(&meta["creationTimestamp"]).ok(),
            ..ObjectMeta::default()
        };
        // A change to anybody else's annotation is no reason to swap the policy.
        let mut annotations = meta["annotations"].as_object().cloned().unwrap_or_default();
        annotations.retain(|name, _| is_meant_for_weir(name));
        let document = json!({
            "kind": "RateLimitConfig",
            "metadata": {"name": metadata.name, "namespace": metadata.namespace, "annotations": annotations},
            "spec": json["spec"],
        });
        Ok(Self {
            metadata,
            document: document.to_string().into(),
            domain: annotations.get(DOMAIN_ANNOTATION).cloned().unwrap_or_default(),
            status: json["status"].clone(),
        })
    }
}

impl kube::Resource for Object {
    type DynamicType = ();
    type Scope = NamespaceResourceScope;

    fn kind((): &()) -> Cow<'_, str> {
        "RateLimitConfig".into()
    }

    fn group((): &()) -> Cow<'_, str> {
        "ratelimit.solo.io".into()
    }

    fn version((): &()) -> Cow<'_, str> {
        "v1alpha1".into()
    }

    fn plural((): &()) -> Cow<'_, str> {
        "ratelimitconfigs".into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}
