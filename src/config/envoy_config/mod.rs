//! Reads Envoy's own config: a bootstrap, or a dump from Envoy, `istioctl` or `egctl`.
//!
//! Each tool wraps the resources in its own way, so this file finds them by their shape. `listener`
//! reads a listener, `filters` its HTTP filters, and `routes` a table of routes. A dump holds secrets,
//! so every message is masked as a server's would be.

mod filters;
mod listener;
mod routes;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Defaults;
use super::diagnostics::{Message, message};
use super::document::digest;
use super::fields::{Context, Fields, Result, spells};
use super::yaml::text::{self, MAX_VALUES};
use super::yaml::{self, Chunk, TextError, Value, YamlNode};
use crate::envoy::gateway::written::{
    EnvoyConfig, FilterKind, HttpFilter, MAX_RUNTIME_KEY_BYTES, RateLimitFilter,
};
use crate::policy::{Origin, Secrets};

pub const MAX_ENVOY_CONFIG_BYTES: u64 = 256 << 20;

/// What is under these names is not in force.
const IDLE_STATES: [&str; 4] =
    ["warmingState", "drainingState", "errorState", "dynamicWarmingClusters"];
/// A cluster has a name, and at least one of these.
const CLUSTER_FIELDS: [&str; 5] =
    ["connectTimeout", "edsClusterConfig", "loadAssignment", "lbPolicy", "clusterType"];

/// Collects the resources of one or more files.
#[derive(Default)]
pub struct EnvoyReader {
    pub config: EnvoyConfig,
    pub warnings: Vec<String>,
    /// A dump has each static listener twice, and one of several pods has all of theirs.
    listeners: HashSet<u64>,
    /// The digest and the origin of the first route table with each name.
    route_tables: HashMap<String, (u64, Origin)>,
    /// The digest of the first discovered filter with each name.
    discovered_filters: HashMap<Arc<str>, u64>,
    has_listener_discovery: bool,
    has_discovered_listeners: bool,
    has_cluster_discovery: bool,
    has_discovered_clusters: bool,
}

impl EnvoyReader {
    pub fn read(&mut self, file: &Arc<str>, bytes: &[u8]) -> std::result::Result<(), String> {
        let secrets = Secrets::default();
        let broken = |error: TextError| {
            let origin = Origin { file: file.clone(), line: error.line };
            message!("{}: {}", &origin, error.cause).render(&secrets)
        };
        for root in parse(&text::decode(bytes).map_err(broken)?).map_err(broken)? {
            let mut context = Context::new(file.clone(), Defaults::default());
            self.find(&root, &mut context)
                .map_err(|problem| problem.describe(file, &root, "").render(&secrets))?;
            let warnings = context.describe_warnings(&root, "");
            self.warnings.extend(warnings.iter().map(|warning| warning.render(&secrets)));
        }
        self.config.lacks_clusters = self.has_cluster_discovery && !self.has_discovered_clusters;
        self.config.lacks_listeners = self.has_listener_discovery && !self.has_discovered_listeners;
        Ok(())
    }

    fn find<'a>(&mut self, node: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, ()> {
        if let Value::List(items) = &node.value {
            return items.iter().try_for_each(|item| self.find(item, context));
        }
        let Value::Map(_) = node.value else { return Ok(()) };
        let fields = Fields::new(node, &[])?;
        let name = node.peek_text("name");
        if fields.get("filterChains").or(fields.get("defaultFilterChain")).is_some() {
            self.has_discovered_listeners = true;
            if self.listeners.insert(digest_without(fields, &["@type"])) {
                self.config.chains.extend(listener::read(fields, context)?);
            }
        } else if let Some(name) = name.filter(|_| is_route_table(fields)) {
            self.add_route_table(name, fields, context)?;
        } else if let Some(name) = name.filter(|_| is_cluster(fields)) {
            let speaks_http2 = node.any_field(&|key, _| {
                spells(key, "http2ProtocolOptions") || spells(key, "autoConfig")
            });
            self.config.clusters.insert(name.into(), speaks_http2);
        } else {
            for (key, child) in fields.iter() {
                self.find_under(key, child, context)?;
            }
        }
        Ok(())
    }

    fn find_under<'a>(
        &mut self,
        key: &str,
        node: &'a YamlNode,
        context: &mut Context<'a>,
    ) -> Result<'a, ()> {
        self.has_listener_discovery |=
            spells(key, "ldsConfig") || spells(key, "ldsResourcesLocator");
        self.has_cluster_discovery |= spells(key, "cdsConfig");
        self.has_discovered_clusters |= spells(key, "dynamicActiveClusters");
        if key == "node" {
            self.config.node_cluster = node.peek_text("cluster").map(Into::into);
        } else if spells(key, "layeredRuntime") {
            self.config.has_runtime_switch |= node.any_field(&|key, value| {
                (key == "ratelimit" || key.starts_with("ratelimit."))
                    && !value.text().is_ok_and(|percent| percent == "100")
            });
            for layer in Fields::new(node, &[])?.list("layers")? {
                if let Some(values) = Fields::new(layer, &[])?.get("staticLayer") {
                    self.add_runtime_keys("", values);
                }
            }
        } else if spells(key, "ecdsFilter") {
            self.add_discovered_filter(node, context)?;
        } else if spells(key, "staticResources") || spells(key, "staticListeners") {
            // Only a listener that is found elsewhere can have come by discovery.
            let had_discovered_listeners = self.has_discovered_listeners;
            self.find(node, context)?;
            self.has_discovered_listeners = had_discovered_listeners;
        } else if spells(key, "staticRouteConfigs") {
            // These are copies of the tables inside listeners, and `rds` cannot refer to them.
        } else if !IDLE_STATES.iter().any(|name| spells(key, name)) {
            self.find(node, context)?;
        }
        Ok(())
    }

    fn add_route_table<'a>(
        &mut self,
        name: &str,
        fields: Fields<'a>,
        context: &mut Context<'a>,
    ) -> Result<'a, ()> {
        let (digest, origin) = (digest_without(fields, &["@type"]), context.origin(fields.node));
        match self.route_tables.get(name) {
            Some((first, _)) if *first == digest => {}
            Some((_, first)) => {
                self.config.clashing_tables.insert(name.into(), [first.clone(), origin]);
            }
            None => {
                let table = routes::read(fields.node, context)?;
                self.config.route_tables.insert(name.into(), Arc::new(table));
                self.route_tables.insert(name.into(), (digest, origin));
            }
        }
        Ok(())
    }

    fn add_discovered_filter<'a>(
        &mut self,
        node: &'a YamlNode,
        context: &mut Context<'a>,
    ) -> Result<'a, ()> {
        let (filter, digest) = (filters::read(node, context)?, digest(node));
        let differs =
            *self.discovered_filters.entry(filter.name.clone()).or_insert(digest) != digest;
        let is_limit = |filter: &HttpFilter| matches!(filter.kind, FilterKind::RateLimit(_));
        let first = self.config.discovered_filters.entry(filter.name.to_string());
        let first = first.or_insert_with(|| filter.clone());
        if differs && (is_limit(first) || is_limit(&filter)) {
            let reason = "two discovered filters have this name and different configs";
            let unknown = RateLimitFilter::unknown(reason, context.origin(node));
            first.kind = FilterKind::RateLimit(Arc::new(unknown));
        }
        Ok(())
    }

    /// Envoy joins the names of a layer's nested fields with dots.
    fn add_runtime_keys(&mut self, prefix: &str, values: &YamlNode) {
        for (name, node) in values.fields() {
            let key = format!("{prefix}{name}");
            if key.len() <= MAX_RUNTIME_KEY_BYTES {
                self.add_runtime_keys(&format!("{key}."), node);
                self.config.runtime_keys.insert(key);
            }
        }
    }
}

/// JSON goes to its own parser, which is many times as fast as YAML's.
fn parse(text: &str) -> std::result::Result<Vec<YamlNode>, TextError> {
    if let Some(root) = yaml::from_json(&Chunk { text, lines_before: 0 }) {
        return Ok(vec![root]);
    }
    if text.len() > MAX_VALUES && text::count_values(text) > MAX_VALUES {
        let cause: Message = message!(
            "it is not valid JSON, and as YAML it has more than {} fields and items",
            MAX_VALUES
        );
        return Err(TextError::new(0, cause));
    }
    text::documents(text).iter().map(yaml::parse).collect()
}

fn is_route_table(fields: Fields<'_>) -> bool {
    fields.get("virtualHosts").or(fields.get("vhds")).is_some()
        || type_of(fields.node).ends_with(".RouteConfiguration")
}

fn is_cluster(fields: Fields<'_>) -> bool {
    CLUSTER_FIELDS.iter().any(|name| fields.get(name).is_some())
        || type_of(fields.node).ends_with(".Cluster")
}

/// Whether a document that has no known format is Envoy's config.
pub(super) fn is_envoy_config(root: &YamlNode) -> bool {
    root.any_field(&|key, node| {
        spells(key, "staticResources")
            || spells(key, "dynamicResources")
            || type_of(node).ends_with("ConfigDump")
            || key == "@type" && node.text().is_ok_and(|name| name.ends_with("ConfigDump"))
    })
}

fn type_of(node: &YamlNode) -> &str {
    node.peek_text("@type").unwrap_or_default()
}

/// Returns the type and the fields of an `Any`. Istio's patches often leave one in a `TypedStruct`.
fn unpack(any: &YamlNode) -> Result<'_, (&str, Fields<'_>)> {
    let fields = Fields::new(any, &[])?;
    if !type_of(any).ends_with(".TypedStruct") {
        return Ok((type_of(any), fields));
    }
    let inner = fields.get("value").unwrap_or(any);
    Ok((fields.text("typeUrl")?.unwrap_or_default(), Fields::new(inner, &[])?))
}

/// Returns the mapping that these names lead to, if each is there.
fn nested<'a>(mut fields: Fields<'a>, names: &[&str]) -> Result<'a, Option<Fields<'a>>> {
    for name in names {
        let Some(node) = fields.get(name) else { return Ok(None) };
        fields = Fields::new(node, &[])?;
    }
    Ok(Some(fields))
}

fn digest_without(fields: Fields<'_>, left_out: &[&str]) -> u64 {
    let is_kept = |key: &str| !left_out.iter().any(|name| spells(key, name));
    digest(fields.iter().filter(|(key, _)| is_kept(key)).collect::<Vec<_>>())
}

/// Returns the key whose value would replace a `RuntimeFractionalPercent`'s default.
fn runtime_key(node: &YamlNode) -> Result<'_, Option<String>> {
    Ok(Fields::new(node, &[])?.text("runtimeKey")?.map(Into::into))
}

/// Returns whether the default of a `RuntimeFractionalPercent` is always true or always false, if it is either.
fn certainty(node: &YamlNode) -> Result<'_, Option<bool>> {
    let Some(fraction) = nested(Fields::new(node, &[])?, &["defaultValue"])? else {
        return Ok(Some(false));
    };
    let wholes = [
        ("HUNDRED", Some(0), 100),
        ("TEN_THOUSAND", Some(1), 10_000),
        ("MILLION", Some(2), 1_000_000),
    ];
    let whole = fraction.read("denominator", |node| node.choice("denominator", &wholes))?;
    Ok(match fraction.read("numerator", YamlNode::count)?.unwrap_or(0) {
        0 => Some(false),
        part => (part >= whole.unwrap_or(100)).then_some(true),
    })
}
