//! A `RateLimitConfig` as the API server sends it. Decoding takes any content, because one object
//! that failed to decode would fail the whole list.

use std::borrow::Cow;
use std::fmt;

use kube::api::ObjectMeta;
use kube::core::NamespaceResourceScope;
use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor,
};
use serde_json::{Value, json};

use crate::config::is_meant_for_weir;

/// Well beyond the deepest valid descriptor, and short of the JSON reader's own limit.
const MAX_DEPTH: u8 = 100;

#[derive(Clone, Debug)]
pub struct Object {
    pub metadata: ObjectMeta,
    /// All that the rules depend on, as a config document.
    pub document: Value,
    pub status: Value,
}

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Shallow(MAX_DEPTH).deserialize(deserializer)?;
        let (meta, text) =
            (&json["metadata"], |name: &str| json["metadata"][name].as_str().map(str::to_owned));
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
        Ok(Self { metadata, document, status: json["status"].clone() })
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

/// Reads JSON to this depth. Whatever lies deeper becomes a text that no rule accepts as structure.
#[derive(Clone, Copy)]
struct Shallow(u8);

impl<'de> DeserializeSeed<'de> for Shallow {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        match self.0.checked_sub(1) {
            Some(depth) => deserializer.deserialize_any(Self(depth)),
            None => IgnoredAny::deserialize(deserializer).map(|_| "(nested too deep)".into()),
        }
    }
}

macro_rules! visit_scalars {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for Shallow {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    visit_scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| list.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| {
            map.next_entry_seed(std::marker::PhantomData::<String>, self).transpose()
        })
        .collect()
    }
}
