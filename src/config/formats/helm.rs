//! Recognizes the files of a Helm chart, which are no config until the chart is rendered.

use super::detect::looks_like_config;
use super::solo::DOMAIN_ANNOTATION;
use crate::config::yaml::{Value, YamlNode, template};

const VALUES_ADVICE: &str =
    "if this is a chart's metadata or Helm values, render the chart first, with `helm template`";
const USUAL_VALUES: [&str; 7] = [
    "image",
    "replicaCount",
    "nameOverride",
    "fullnameOverride",
    "global",
    "resources",
    "appVersion",
];

/// Finds the first value that is a template. Between quotes, a template is valid YAML.
pub fn template_in(node: &YamlNode) -> Option<&YamlNode> {
    match &node.value {
        Value::Text(text) => template::is_template(text).then_some(node),
        Value::List(items) => items.iter().find_map(template_in),
        _ => node.fields().find_map(|(key, child)| match key {
            // Other programs keep templates of their own in these.
            "annotations" => template_in(child.peek(DOMAIN_ANNOTATION)?),
            "labels" | "status" => None,
            _ => template_in(child),
        }),
    }
}

/// Returns what to add to the rejection of a document that seems to be part of a chart.
pub fn advice(file: &str, root: &YamlNode) -> Option<&'static str> {
    if template_in(root).is_some() {
        return Some(template::ADVICE);
    }
    if ["kind", "spec", "descriptors", "policy"].iter().any(|name| root.peek(name).is_some()) {
        return None;
    }
    let name = file.rsplit('/').next().unwrap_or(file);
    let holds_config = root.any_field(&|_, node| {
        node.peek("descriptors").is_some()
            || node.text().is_ok_and(|text| looks_like_config(text.as_bytes()))
    });
    let is_values = name.contains("values")
        || name == "Chart.yaml"
        || USUAL_VALUES.iter().any(|name| root.peek(name).is_some())
        || holds_config;
    is_values.then_some(VALUES_ADVICE)
}
