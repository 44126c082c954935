//! Reads HTTP filters, their per-route config, and `rate_limits`.

use std::sync::Arc;

use super::{certainty, digest_without, nested, runtime_key, type_of, unpack};
use crate::config::fields::{Context, Fields, Result};
use crate::config::rules::actions;
use crate::config::yaml::{Value, YamlNode};
use crate::envoy::gateway::written::{
    Entry, FilterKind, HostLimits, HttpFilter, Limits, PerFilter, PerRoute, RateLimitFilter,
    RequestType,
};
use crate::envoy::{Answers, HASH_FILTER};

const MAX_STAGE: u32 = 10;
const COST_STATE: &str = "envoy.ratelimit.hits_addend";
/// A filter of this type runs others, as a matcher chooses.
const WRAPPER: &str = ".matching.v3.ExtensionWithMatcher";
const MATCHER: &str = "a matcher decides when the rate limit filter runs";

/// These filters change nothing that an action reads. Each is named as in its type.
const INERT: &str = "adaptive_concurrency admission_control bandwidth_limit buffer cache compressor \
    cors csrf custom_response decompressor fault grpc_stats grpc_web health_check local_ratelimit \
    on_demand rbac set_filter_state stateful_session tap";
/// These add headers or metadata, and leave the host and the path alone.
const ADDING: &str = "api_key_auth basic_auth credential_injector ext_authz geoip header_to_metadata \
    ip_tagging json_to_metadata jwt_authn oauth2 set_metadata";
/// These never answer a request, or only with a 429, a 5xx or a response flag that a log shows. The
/// exception is a body that `decompressor` or `grpc_web` cannot decode, which is too rare to count.
const NEVER_ANSWERING: &str = "adaptive_concurrency admission_control bandwidth_limit compressor \
    custom_response decompressor fault geoip grpc_stats grpc_web header_mutation header_to_metadata \
    ip_tagging json_to_metadata local_ratelimit on_demand rate_limit ratelimit router \
    set_filter_state set_metadata stateful_session tap";

pub fn read<'a>(node: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, HttpFilter> {
    let fields = Fields::new(node, &[])?;
    let name = fields.text("name")?.unwrap_or_default();
    let discovery = nested(fields, &["configDiscovery"])?;
    let (label, config) = match (fields.get("typedConfig"), discovery) {
        (Some(config), _) => unpack(config)?,
        (None, Some(discovery)) => ("", discovery),
        (None, None) => (name, fields),
    };
    let is_wrapper = label.ends_with(WRAPPER)
        || discovery.is_some() && count_texts(node, &|text| text.ends_with(WRAPPER)) > 0;
    let limits = count_rate_limits(node);
    let unknown = |reason| Arc::new(RateLimitFilter::unknown(reason, context.origin(node)));
    let kind = match find_rate_limit(config.node) {
        _ if is_rate_limit(label) => rate_limit(config, None, context)?,
        _ if discovery.is_some() && (limits > 0 || is_wrapper) => FilterKind::RateLimit(unknown(
            "a filter that may limit comes by discovery, and its config is not in the file",
        )),
        Some(inner) if limits == 1 => rate_limit(Fields::new(inner, &[])?, Some(MATCHER), context)?,
        _ if limits > 0 => FilterKind::RateLimit(unknown(MATCHER)),
        _ if only_reports(name, label) => FilterKind::Inert,
        _ => kind_of(label, config)?,
    };
    let answers = if is_among(label, "cors") {
        Answers::Preflights
    } else if is_among(label, NEVER_ANSWERING) || only_reports(name, label) {
        Answers::None
    } else {
        Answers::Any
    };
    Ok(HttpFilter {
        name: name.into(),
        is_disabled: fields.flag("disabled")?,
        is_discovered: discovery.is_some(),
        is_wrapper,
        kind,
        answers,
    })
}

/// Istio's own filters have types of their own, or are Wasm. Anyone may give a filter such a name.
fn only_reports(name: &str, label: &str) -> bool {
    let is_istios = name.starts_with("istio.")
        && (!label.contains("envoy.extensions.") || is_among(label, "wasm"));
    is_istios || name == HASH_FILTER && is_among(label, "lua")
}

/// `label` is a filter's type, or its name if it has no config.
fn is_among(label: &str, families: &str) -> bool {
    let family = label.split_once(".http.").and_then(|(_, rest)| rest.split('.').next());
    families.split(' ').any(|known| Some(known) == family)
}

/// Counts how often the type of the rate limit filter is named, at any depth and in any wrapping.
pub fn count_rate_limits(node: &YamlNode) -> usize {
    count_texts(node, &is_rate_limit)
}

fn count_texts(node: &YamlNode, is_wanted: &dyn Fn(&str) -> bool) -> usize {
    match &node.value {
        Value::Text(text) => usize::from(is_wanted(text)),
        Value::List(items) => items.iter().map(|item| count_texts(item, is_wanted)).sum(),
        _ => node.fields().map(|(_, child)| count_texts(child, is_wanted)).sum(),
    }
}

fn is_rate_limit(kind: &str) -> bool {
    kind.ends_with(".http.ratelimit.v3.RateLimit")
        || kind.ends_with(".http.rate_limit.v2.RateLimit")
}

/// Finds a rate limit filter inside another filter's config.
fn find_rate_limit(node: &YamlNode) -> Option<&YamlNode> {
    if is_rate_limit(type_of(node)) {
        return Some(node);
    }
    let items = node.list().unwrap_or_default();
    items.iter().chain(node.fields().map(|(_, child)| child)).find_map(find_rate_limit)
}

fn kind_of<'a>(label: &str, config: Fields<'a>) -> Result<'a, FilterKind> {
    let names_cost = |_: &str, node: &YamlNode| node.text().is_ok_and(|text| text == COST_STATE);
    Ok(if is_among(label, "router") {
        FilterKind::Router { keeps_original_path: !config.flag("suppressEnvoyHeaders")? }
    } else if config.node.any_field(&names_cost) {
        FilterKind::Costing
    } else if is_among(label, INERT) {
        FilterKind::Inert
    } else if is_among(label, ADDING) {
        FilterKind::Adding
    } else {
        FilterKind::Script
    })
}

fn rate_limit<'a>(
    fields: Fields<'a>,
    mut unmodelled: Option<&'static str>,
    context: &mut Context<'a>,
) -> Result<'a, FilterKind> {
    let is_enabled = fields.read("filterEnabled", certainty)?.unwrap_or(Some(true));
    if is_enabled.is_none() {
        unmodelled = Some("`filter_enabled` runs the rate limit filter for only some requests");
    } else if fields.read("filterEnforced", certainty)?.is_some_and(|is| is != Some(true)) {
        unmodelled = Some("`filter_enforced` is below 100%, so Envoy ignores some or all denials");
    }
    let mut runtime_keys = Vec::new();
    for name in ["filterEnabled", "filterEnforced"] {
        runtime_keys.extend(fields.read(name, runtime_key)?.flatten());
    }
    let request_type = match fields.text("requestType")? {
        Some("internal") => RequestType::Internal,
        Some("external") => RequestType::External,
        _ => RequestType::Both,
    };
    let service = nested(fields, &["rateLimitService", "grpcService", "envoyGrpc"])?;
    let cluster = service.map(|service| service.text("clusterName")).transpose()?.flatten();
    Ok(FilterKind::RateLimit(Arc::new(RateLimitFilter {
        domain: fields.require_text("domain")?.into(),
        stage: stage(fields)?,
        request_type,
        is_off: is_enabled == Some(false),
        unmodelled,
        runtime_keys,
        rate_limits: entries(fields, context)?,
        metadata_namespace: fields.text("metadataNamespace")?.map(Into::into),
        cluster: cluster.map(Into::into),
        origin: context.origin(fields.node),
    })))
}

fn stage(fields: Fields<'_>) -> Result<'_, u32> {
    Ok(fields.read("stage", |node| node.count_up_to(MAX_STAGE))?.unwrap_or(0))
}

/// Reads the `rate_limits` among these fields.
pub fn entries<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Vec<Entry>> {
    let mut entries = Vec::new();
    for node in fields.list("rateLimits")? {
        let fields = Fields::new(node, &[])?;
        let (stage, digest) = (stage(fields)?, digest_without(fields, &["stage"]));
        entries.extend(actions::read_envoys(node, context).map(|list| Entry {
            list,
            stage,
            digest,
        }));
    }
    Ok(entries)
}

/// Reads the `rate_limits`, the `typed_per_filter_config` and the header changes among these fields.
pub fn limits<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Limits> {
    let mut limits = Limits {
        rate_limits: entries(fields, context)?,
        per_filter: Vec::new(),
        changed_headers: changed_headers(fields)?,
    };
    for (name, node) in
        nested(fields, &["typedPerFilterConfig"])?.into_iter().flat_map(Fields::iter)
    {
        let (mut kind, mut config) = unpack(node)?;
        let is_wrapped = kind.ends_with(".route.v3.FilterConfig");
        let is_disabled = is_wrapped && config.flag("disabled")?;
        if let Some(inner) = config.get("config").filter(|_| is_wrapped && !is_disabled) {
            (kind, config) = unpack(inner)?;
        }
        let is_for_limits = kind.ends_with(".http.ratelimit.v3.RateLimitPerRoute");
        let rate_limit = is_for_limits.then(|| per_route(config, context)).transpose()?;
        let inner_filter = (!is_disabled && count_rate_limits(node) > 0)
            .then(|| Box::new(RateLimitFilter::unknown(MATCHER, context.origin(node))));
        limits.per_filter.push(PerFilter {
            name: name.into(),
            is_disabled,
            rate_limit,
            inner_filter,
        });
    }
    Ok(limits)
}

/// Returns the names of the request headers that these fields add or remove.
pub fn changed_headers(fields: Fields<'_>) -> Result<'_, Vec<String>> {
    let mut names = Vec::new();
    for name in fields.list("requestHeadersToRemove")? {
        names.push(name.text()?.to_ascii_lowercase());
    }
    for option in fields.list("requestHeadersToAdd")? {
        if let Some(header) = nested(Fields::new(option, &[])?, &["header"])? {
            names.extend(header.text("key")?.map(str::to_ascii_lowercase));
        }
    }
    Ok(names)
}

fn per_route<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, PerRoute> {
    let options = [
        ("OVERRIDE", Some(0), HostLimits::IfItHasNone),
        ("INCLUDE", Some(1), HostLimits::Always),
        ("IGNORE", Some(2), HostLimits::Never),
    ];
    let host_limits = fields.read("vhRateLimits", |node| node.choice("option", &options))?;
    Ok(PerRoute {
        domain: fields.text("domain")?.map(Into::into),
        host_limits: host_limits.unwrap_or(HostLimits::IfItHasNone),
        rate_limits: entries(fields, context)?,
        origin: context.origin(fields.node),
    })
}
