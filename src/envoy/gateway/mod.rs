//! The model of one Envoy: its listeners and routes, and the rate limit filters on each route.
//!
//! - `written` has the parts of Envoy's config as they were read, and `compile` makes the model of them.
//!   `faults` finds the mistakes in them.
//! - `of_rules` makes the model of the Envoy that `weir envoy` would write for the rules' actions.
//! - `routing` follows a request through the model. `hosts` finds its virtual host and `routes` its
//!   route, with an index of `prefixes`.

mod compile;
mod faults;
mod hosts;
mod of_rules;
mod prefixes;
mod routes;
mod routing;
pub mod written;

use std::sync::Arc;

use hashbrown::HashMap;
pub use hosts::{RouteTable, VirtualHost};
pub(super) use of_rules::called_domain;
pub use routes::{PathTest, Route, RouteTest, Target};
pub use routing::{Arrival, Doubt, Routing, SkippedRoute};
use written::{Direction, FilterChain};

use super::{Detector, Filter, RateLimitEntry};
use crate::policy::Origin;

/// One Envoy, as far as it decides which descriptors a request becomes.
#[derive(Default)]
pub struct Gateway {
    /// Routes that make the same calls share a filter here, and refer to it by its index.
    pub filters: Vec<Filter>,
    /// There is one for each filter chain that serves HTTP.
    listeners: Vec<Listener>,
    /// The indexes of the listeners for each TLS server name, and of those that ask for none.
    by_server_name: HashMap<String, Vec<usize>>,
    unnamed: Vec<usize>,
    /// The ports that only listeners which were not picked have.
    other_ports: Vec<u16>,
    /// The indexes of all filters, for a request that might meet any.
    all_filters: Vec<usize>,
    /// Whether it comes from Envoy's own config. Otherwise every action runs on every request.
    pub is_read: bool,
    /// What is wrong with Envoy's config, whatever the rules are.
    pub findings: Vec<String>,
    pub rewrites: Rewrites,
}

/// The routes that change a request before the access log is written. Each field has the first.
#[derive(Default)]
pub struct Rewrites {
    /// A limited route that changes the host, or changes the path and keeps no copy of it.
    pub host_or_path: Option<Origin>,
    /// A limited route that changes the path, and keeps the original in a header.
    pub kept_path: Option<Origin>,
    /// A route that changes this header, on which a route or the client's address depends.
    pub header: Option<(Origin, String)>,
}

pub struct Listener {
    pub chain: FilterChain,
    table: Arc<RouteTable>,
    filters: Arc<RouteFilters>,
}

/// The indexes of the filters that make calls on a listener.
#[derive(Default)]
struct RouteFilters {
    /// They are at the index of the virtual host, and then at that of the route.
    by_route: Vec<Vec<Vec<usize>>>,
    all: Vec<usize>,
}

impl Gateway {
    fn new(mut filters: Vec<Filter>, listeners: Vec<Listener>) -> Self {
        for (index, entry) in filters.iter_mut().flat_map(|one| &mut one.rate_limits).enumerate() {
            entry.index = index;
        }
        let mut gateway = Self { all_filters: (0..filters.len()).collect(), ..Self::default() };
        for (index, listener) in listeners.iter().enumerate() {
            for name in &listener.chain.server_names {
                gateway.by_server_name.entry(name.clone()).or_default().push(index);
            }
            if listener.chain.server_names.is_empty() {
                gateway.unnamed.push(index);
            }
        }
        Self { filters, listeners, ..gateway }
    }

    /// Returns every filter's entries, in the order of their indexes.
    pub fn entries(&self) -> impl Iterator<Item = &RateLimitEntry> {
        self.filters.iter().flat_map(|filter| &filter.rate_limits)
    }

    /// Returns the name of a filter that may change any request before it is limited.
    pub fn script(&self) -> Option<&str> {
        self.listeners.iter().find_map(|listener| listener.chain.script())
    }

    /// Returns the headers on which a request's route or its client's address may depend.
    pub fn routing_headers(&self) -> Vec<&str> {
        let mut names = Vec::new();
        let mut tables: Vec<&Arc<RouteTable>> = Vec::new();
        for listener in self.listeners.iter().filter(|_| self.is_read) {
            names.extend([":authority", "x-forwarded-proto"]);
            for detector in &listener.chain.manager.detectors {
                if let Detector::Header(name) = detector {
                    names.push(name);
                }
            }
            if !tables.iter().any(|table| Arc::ptr_eq(table, &listener.table)) {
                tables.push(&listener.table);
                names.extend(listener.table.headers());
            }
        }
        names.sort_unstable();
        names.dedup();
        names
    }
}

impl Direction {
    /// Istio's clusters say whether a request came to a sidecar's own service or from it.
    pub fn of_cluster(name: &str) -> Option<Self> {
        if name.starts_with("inbound|") || name.starts_with("InboundPassthrough") {
            Some(Self::Inbound)
        } else if name.starts_with("outbound|") || name.starts_with("PassthroughCluster") {
            Some(Self::Outbound)
        } else {
            None
        }
    }
}
