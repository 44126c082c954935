//! Recognizes other programs' rate limit settings. Whoever wrote them may expect Weir to enforce
//! them, so each gets a note.

use crate::config::rules::typos;
use crate::config::yaml::{self, Value, YamlNode, template, text};

pub const UNKNOWN_FORMAT: &str =
    "Weir does not read this format, so it enforces none of the rate limit settings in it";
const CONTOUR: &str = "Contour uses these settings to set Envoy up, and Weir does not read them; \
                       the descriptors that Envoy sends need rules in another document";
const LIMITADOR: &str = "Weir does not read Limitador's limits, so they are not enforced; \
                         write them as a RateLimitConfig or in envoyproxy/ratelimit's format";
const IN_HELM_VALUES: &str =
    "Weir does not read the limits in Helm values; render the chart first, with `helm template`";

const GLOO_ROUTES: [&str; 6] = [
    "VirtualService",
    "RouteTable",
    "VirtualHostOption",
    "RouteOption",
    "Gateway",
    "MatchableHttpGateway",
];

/// Returns the note for a Kubernetes object of this kind, if it has rate limit settings.
pub fn note(root: &YamlNode, kind: &str) -> Option<&'static str> {
    let spec = root.peek("spec").filter(|_| kind != "CustomResourceDefinition")?;
    let has = |start: &str| {
        spec.any_field(&|key, node| {
            matches!(node.value, Value::Map(_) | Value::List(_))
                && key.replace('_', "").to_ascii_lowercase().starts_with(start)
        })
    };
    Some(match kind {
        "Limitador" if spec.peek("limits").is_some() => LIMITADOR,
        "ContourConfiguration" | "ContourDeployment" if has("ratelimitservice") => CONTOUR,
        "HelmRelease" | "HelmChart" | "Application" if holds_limits(spec) => IN_HELM_VALUES,
        _ if has("ratelimitbasic") => {
            "Weir does not read `ratelimitBasic`, so these limits are not enforced; write them as a RateLimitConfig"
        }
        "EnvoyFilter" if has("ratelimit") || has("tokenbucket") => {
            "it sets Envoy up, and Weir does not read it; the descriptors that it sends need rules in another document"
        }
        _ if !has("ratelimit") && !kind.contains("RateLimit") => return None,
        "BackendTrafficPolicy" => {
            "Weir does not read it from a file; Envoy Gateway sends its global limits over xDS (--xds), and Envoy enforces local ones"
        }
        "HTTPProxy" => {
            "Contour gives its global descriptors to Envoy, and Weir counts them by the rules in another document; \
             Envoy itself enforces a local limit"
        }
        _ if GLOO_ROUTES.contains(&kind) => {
            "Gloo gives its rate limit actions to Envoy, and Weir counts what they send by the rules in `Settings` \
             or a RateLimitConfig; `check`, `explain` and `envoy` do not see these actions"
        }
        _ => "Weir does not read this kind, so it enforces none of the rate limit settings in it",
    })
}

/// Returns the note for another program's own file, which has no `kind`.
pub fn note_on_file(root: &YamlNode) -> Option<&'static str> {
    let is_limitadors = |limit: &YamlNode| {
        limit.peek("seconds").is_some()
            && limit.peek("max_value").or(limit.peek("maxValue")).is_some()
    };
    match &root.value {
        Value::List(limits) if limits.iter().any(is_limitadors) => Some(LIMITADOR),
        _ => {
            // A chart's values may have a `rateLimitService` too, but only Contour's has this field.
            root.peek("rateLimitService")?.peek("extensionService")?;
            (!holds_limits(root)).then_some(CONTOUR)
        }
    }
}

/// Returns the note for a value of a ConfigMap that does not look like Weir's config.
pub fn note_on_text(value: &str) -> Option<&'static str> {
    if template::is_template(value) && [".Values", ".Files"].iter().any(|name| value.contains(name))
    {
        return Some(template::ADVICE);
    }
    if !["rateLimitService", "max_value", "maxValue"].iter().any(|sign| value.contains(sign)) {
        return None;
    }
    text::documents(value).iter().find_map(|chunk| note_on_file(&yaml::parse(chunk).ok()?))
}

/// Whether a document of no known format shows no sign of being meant for Weir.
pub fn is_another_programs(root: &YamlNode) -> bool {
    let is_a_mapping = root.fields().next().is_some();
    is_a_mapping
        && ["kind", "policy"].iter().all(|name| root.peek(name).is_none())
        && !holds_limits(root)
}

/// Whether there is a limit in one of Weir's formats anywhere in the node, even inside a text.
fn holds_limits(node: &YamlNode) -> bool {
    node.any_field(&|key, child| {
        let text = child.text().unwrap_or_default();
        typos::is_limit_field(key)
            || ["rate_limit", "rateLimit"].contains(&key) && child.peek("unit").is_some()
            || text.contains("requests_per_unit")
            || text.contains("requestsPerUnit")
    })
}
