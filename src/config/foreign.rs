//! Documents of other kinds that hold rate limit settings. Whoever wrote one may expect it to bite.

use super::node::{Node, Value};

const GLOO_ROUTES: [&str; 6] = [
    "VirtualService",
    "RouteTable",
    "VirtualHostOption",
    "RouteOption",
    "Gateway",
    "MatchableHttpGateway",
];

/// What Weir does and does not do with it, if it has such settings.
pub fn note(root: &Node, kind: &str) -> Option<&'static str> {
    let spec = root.peek("spec").filter(|_| kind != "CustomResourceDefinition")?;
    let has = |start: &str| {
        spec.any_field(&|key, node| {
            matches!(node.value, Value::Map(_) | Value::List(_))
                && key.replace('_', "").to_ascii_lowercase().starts_with(start)
        })
    };
    Some(match kind {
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
        _ if GLOO_ROUTES.contains(&kind) => {
            "Gloo gives its rate limit actions to Envoy, and Weir counts what they send by the rules in `Settings` \
             or a RateLimitConfig; `check`, `explain` and `envoy` do not see these actions"
        }
        _ => "Weir does not read this kind, so it enforces none of the rate limit settings in it",
    })
}
