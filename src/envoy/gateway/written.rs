//! The parts of Envoy's config that bear on rate limits, as they were read.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::RouteTable;
use crate::envoy::{Answers, Manager, UNKNOWN_DOMAIN};
use crate::policy::{Action, ActionList, Origin};

/// A longer runtime key is not recorded, and so is taken to be set.
pub const MAX_RUNTIME_KEY_BYTES: usize = 256;

/// What was found in one or more files. The parts still refer to each other by name.
#[derive(Default)]
pub struct EnvoyConfig {
    pub chains: Vec<FilterChain>,
    pub route_tables: HashMap<String, Arc<RouteTable>>,
    /// Where two tables are that have one name and different contents, by that name.
    pub clashing_tables: HashMap<String, [Origin; 2]>,
    /// The HTTP filters that came by extension config discovery.
    pub discovered_filters: HashMap<String, HttpFilter>,
    /// Whether Envoy gets listeners over xDS, and the files have none of those.
    pub lacks_listeners: bool,
    /// Whether each cluster speaks HTTP/2.
    pub clusters: HashMap<String, bool>,
    /// Whether Envoy gets further clusters over xDS, which the files do not have.
    pub lacks_clusters: bool,
    /// Envoy's own cluster.
    pub node_cluster: Option<String>,
    /// Whether a runtime value turns rate limit filters down.
    pub has_runtime_switch: bool,
    /// The keys that the static runtime layers set.
    pub runtime_keys: HashSet<String>,
}

/// One of a listener's filter chains, with its HTTP connection manager.
#[derive(Default)]
pub struct FilterChain {
    pub listener_name: String,
    pub name: String,
    /// This is the port that the chain asks for, or else the listener's.
    pub port: Option<u16>,
    pub listener_port: Option<u16>,
    pub direction: Option<Direction>,
    /// These are in lower case, and may start with `*.`.
    pub server_names: Vec<String>,
    pub manager: Manager,
    /// Whether the manager finds the client's address in a way that Weir does not know.
    pub has_unknown_detector: bool,
    /// Whether some addresses count as internal.
    pub has_internal_addresses: bool,
    pub routes: RouteSource,
    pub http_filters: Vec<HttpFilter>,
    /// Chains with the same digest have the same connection manager, but for its name.
    pub digest: u64,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Inbound,
    Outbound,
}

#[derive(Default)]
pub enum RouteSource {
    Inline(Arc<RouteTable>),
    Named(String),
    /// The manager has scoped routes, or none.
    #[default]
    Unknown,
}

#[derive(Clone)]
pub struct HttpFilter {
    pub name: Arc<str>,
    /// A disabled filter runs only where a route has config for it.
    pub is_disabled: bool,
    /// Whether its config comes by extension config discovery. If the files lack that config, the other
    /// fields stand for the worst that it may be.
    pub is_discovered: bool,
    /// Whether a route's config can put other filters inside it.
    pub is_wrapper: bool,
    pub kind: FilterKind,
    pub answers: Answers,
}

/// What an HTTP filter can do to a request's rate limits.
#[derive(Clone)]
pub enum FilterKind {
    RateLimit(Arc<RateLimitFilter>),
    /// It changes nothing that an action reads.
    Inert,
    /// It may add headers or metadata, as authentication does.
    Adding,
    /// It runs code, or Weir does not know it, so it may change anything.
    Script,
    /// It may set the cost of a request.
    Costing,
    /// The router. Unless it keeps the original path in a header, a log has only the rewritten one.
    Router {
        keeps_original_path: bool,
    },
}

#[derive(Clone)]
pub struct RateLimitFilter {
    pub domain: Arc<str>,
    pub stage: u32,
    pub request_type: RequestType,
    pub is_off: bool,
    /// Why Weir cannot tell when the filter runs or denies.
    pub unmodelled: Option<&'static str>,
    /// The keys whose values would replace the defaults of `filter_enabled` and `filter_enforced`.
    pub runtime_keys: Vec<String>,
    pub rate_limits: Vec<Entry>,
    pub metadata_namespace: Option<String>,
    /// The cluster of the rate limit service.
    pub cluster: Option<String>,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RequestType {
    Both,
    Internal,
    External,
}

/// An item of `rate_limits`.
#[derive(Clone)]
pub struct Entry {
    pub list: ActionList,
    pub stage: u32,
    /// Entries with the same digest are written alike.
    pub digest: u64,
}

/// What a route, a virtual host or a route table says to the filters, and does after them.
#[derive(Default)]
pub struct Limits {
    pub rate_limits: Vec<Entry>,
    pub per_filter: Vec<PerFilter>,
    /// The request headers that it adds or removes, in lower case. The limits see them unchanged, but
    /// the access log does not.
    pub changed_headers: Vec<String>,
}

/// An item of `typed_per_filter_config`.
pub struct PerFilter {
    pub name: String,
    pub is_disabled: bool,
    pub rate_limit: Option<PerRoute>,
    /// A rate limit filter that this config puts inside the named filter.
    pub inner_filter: Option<Box<RateLimitFilter>>,
}

/// A `RateLimitPerRoute`.
pub struct PerRoute {
    pub domain: Option<Arc<str>>,
    pub host_limits: HostLimits,
    pub rate_limits: Vec<Entry>,
    pub origin: Origin,
}

/// When a route has its virtual host's `rate_limits`.
#[derive(Clone, Copy, PartialEq)]
pub enum HostLimits {
    IfItHasNone,
    Always,
    Never,
}

impl EnvoyConfig {
    /// Makes each fraction uncertain whose key a static layer sets. A layer may be in a later file than
    /// the fraction, so this runs once all are read, and before any table is shared.
    pub(super) fn apply_runtime(&mut self) {
        let is_set =
            |key: &String| key.len() > MAX_RUNTIME_KEY_BYTES || self.runtime_keys.contains(key);
        let mut filters: Vec<_> = self.discovered_filters.values_mut().collect();
        let mut tables: Vec<_> = self.route_tables.values_mut().collect();
        for chain in &mut self.chains {
            filters.extend(&mut chain.http_filters);
            if let RouteSource::Inline(table) = &mut chain.routes {
                tables.push(table);
            }
        }
        for filter in filters {
            if let FilterKind::RateLimit(config) = &mut filter.kind
                && config.runtime_keys.iter().any(is_set)
            {
                let config = Arc::make_mut(config);
                config.is_off = false;
                config.unmodelled = Some(
                    "a runtime layer sets the `runtime_key` of `filter_enabled` or `filter_enforced`",
                );
            }
        }
        for table in tables.into_iter().filter_map(Arc::get_mut) {
            for route in table.hosts.iter_mut().flat_map(|host| &mut host.routes) {
                if route.test.runtime_key.as_ref().is_some_and(is_set) {
                    route.test.is_never = false;
                    route.test.unknown = Some("runtime_fraction".into());
                }
            }
        }
    }
}

impl RateLimitFilter {
    /// Returns a filter whose config Weir cannot see, so that it may send anything to any domain.
    pub fn unknown(reason: &'static str, origin: Origin) -> Self {
        let entry = Entry { list: unknown_actions(reason, origin.clone()), stage: 0, digest: 0 };
        Self {
            domain: UNKNOWN_DOMAIN.into(),
            stage: 0,
            request_type: RequestType::Both,
            is_off: false,
            unmodelled: Some(reason),
            runtime_keys: Vec::new(),
            rate_limits: vec![entry],
            metadata_namespace: None,
            cluster: None,
            origin,
        }
    }
}

/// Returns an entry that stands for whatever Envoy may send.
pub(super) fn unknown_actions(reason: &str, origin: Origin) -> ActionList {
    ActionList {
        actions: vec![Action::Unknown("(unknown)".into())],
        ambiguity: Some(reason.into()),
        origin,
        ..ActionList::default()
    }
}

impl FilterChain {
    /// Returns the listener's name, or else its port.
    pub fn label(&self) -> String {
        match self.listener_port {
            Some(port) if self.listener_name.is_empty() => port.to_string(),
            _ => self.listener_name.clone(),
        }
    }

    /// Returns the name of a script that runs before a rate limit filter on every route.
    pub fn script(&self) -> Option<&str> {
        let mut earlier = self.filters_before_limits().iter();
        let script = earlier.find(|one| matches!(one.kind, FilterKind::Script) && !one.is_disabled);
        script.map(|filter| &*filter.name)
    }

    /// Returns the filters that come before the last rate limit filter.
    pub(super) fn filters_before_limits(&self) -> &[HttpFilter] {
        let is_limit = |filter: &HttpFilter| matches!(filter.kind, FilterKind::RateLimit(_));
        &self.http_filters[..self.http_filters.iter().rposition(is_limit).unwrap_or(0)]
    }
}
