//! Reads HTTP filters, their per-route config, and `rate_limits`.

use std::sync::Arc;

use super::{certainty, digest_without, nested, type_of, unpack};
use crate::config::fields::{Context, Fields, Result};
use crate::config::rules::actions;
use crate::config::yaml::YamlNode;
use crate::envoy::HASH_FILTER;
use crate::envoy::gateway::written::{
    Entry, FilterKind, HostLimits, HttpFilter, Limits, PerFilter, PerRoute, RateLimitFilter,
    RequestType,
};

const MAX_STAGE: u32 = 10;
const COST_STATE: &str = "envoy.ratelimit.hits_addend";

/// These filters change nothing that an action reads. Each is named as in its type.
const INERT: &str = "adaptive_concurrency admission_control bandwidth_limit buffer cache compressor \
    cors csrf custom_response decompressor fault grpc_stats grpc_web health_check local_ratelimit \
    on_demand rbac set_filter_state stateful_session tap";
/// These add headers or metadata, and leave the host and the path alone.
const ADDING: &str = "api_key_auth basic_auth credential_injector ext_authz geoip header_to_metadata \
    ip_tagging json_to_metadata jwt_authn oauth2 set_metadata";

pub fn read<'a>(node: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, HttpFilter> {
    let fields = Fields::new(node, &[])?;
    let name = fields.text("name")?.unwrap_or_default();
    let kind = match fields.get("typedConfig") {
        // Istio's own filters only report.
        _ if name.starts_with("istio.") || name == HASH_FILTER => FilterKind::Inert,
        None if fields.get("configDiscovery").is_some() => FilterKind::Discovered,
        None => kind_of(name, fields)?,
        Some(config) => match unpack(config)? {
            (kind, config) if is_rate_limit(kind) => rate_limit(config, None, context)?,
            (kind, fields) => match find_rate_limit(config) {
                Some(inner) => {
                    let reason = "a matcher decides when the rate limit filter runs";
                    rate_limit(Fields::new(inner, &[])?, Some(reason), context)?
                }
                None => kind_of(kind, fields)?,
            },
        },
    };
    Ok(HttpFilter { name: name.into(), is_disabled: fields.flag("disabled")?, kind })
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

/// `label` is the filter's type, or its name if it has no config.
fn kind_of<'a>(label: &str, config: Fields<'a>) -> Result<'a, FilterKind> {
    let family = label.split_once(".http.").and_then(|(_, rest)| rest.split('.').next());
    let is_among = |list: &str| list.split(' ').any(|known| Some(known) == family);
    let names_cost = |_: &str, node: &YamlNode| node.text().is_ok_and(|text| text == COST_STATE);
    Ok(if family == Some("router") {
        FilterKind::Router { keeps_original_path: !config.flag("suppressEnvoyHeaders")? }
    } else if config.node.any_field(&names_cost) {
        FilterKind::Costing
    } else if is_among(INERT) {
        FilterKind::Inert
    } else if is_among(ADDING) {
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

/// Reads the `rate_limits` and the `typed_per_filter_config` among these fields.
pub fn limits<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Limits> {
    let mut limits = Limits { rate_limits: entries(fields, context)?, per_filter: Vec::new() };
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
        limits.per_filter.push(PerFilter { name: name.into(), is_disabled, rate_limit });
    }
    Ok(limits)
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
