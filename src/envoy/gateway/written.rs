//! The parts of Envoy's config that bear on rate limits, as they were read.

use std::sync::Arc;

use hashbrown::HashMap;

use super::RouteTable;
use crate::envoy::Manager;
use crate::policy::{ActionList, Origin};

/// What was found in one or more files. The parts still refer to each other by name.
#[derive(Default)]
pub struct EnvoyConfig {
    pub chains: Vec<FilterChain>,
    pub route_tables: HashMap<String, Arc<RouteTable>>,
    /// The HTTP filters that came by extension config discovery.
    pub discovered_filters: HashMap<String, FilterKind>,
    /// Whether each cluster speaks HTTP/2.
    pub clusters: HashMap<String, bool>,
    /// Whether Envoy gets further clusters over xDS, which the files do not have.
    pub lacks_clusters: bool,
    /// Envoy's own cluster.
    pub node_cluster: Option<String>,
    /// Whether a runtime value turns rate limit filters down.
    pub has_runtime_switch: bool,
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

pub struct HttpFilter {
    pub name: Arc<str>,
    /// A disabled filter runs only where a route has config for it.
    pub is_disabled: bool,
    pub kind: FilterKind,
}

/// What an HTTP filter can do to a request's rate limits.
#[derive(Clone)]
pub enum FilterKind {
    RateLimit(Arc<RateLimitFilter>),
    /// It may answer a request, but it changes nothing that an action reads.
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
    /// Its config comes by extension config discovery.
    Discovered,
}

pub struct RateLimitFilter {
    pub domain: Arc<str>,
    pub stage: u32,
    pub request_type: RequestType,
    pub is_off: bool,
    /// Why Weir cannot tell when the filter runs or denies.
    pub unmodelled: Option<&'static str>,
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
pub struct Entry {
    pub list: ActionList,
    pub stage: u32,
    /// Entries with the same digest are written alike.
    pub digest: u64,
}

/// What a route, a virtual host or a route table says to the filters.
#[derive(Default)]
pub struct Limits {
    pub rate_limits: Vec<Entry>,
    pub per_filter: Vec<PerFilter>,
}

/// An item of `typed_per_filter_config`.
pub struct PerFilter {
    pub name: String,
    pub is_disabled: bool,
    pub rate_limit: Option<PerRoute>,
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
        let is_limit = |filter: &HttpFilter| matches!(filter.kind, FilterKind::RateLimit(_));
        let mut earlier = self.http_filters[..self.http_filters.iter().rposition(is_limit)?].iter();
        let script = earlier.find(|one| matches!(one.kind, FilterKind::Script) && !one.is_disabled);
        script.map(|filter| &*filter.name)
    }
}
