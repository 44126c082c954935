//! A table of virtual hosts, and the way from a request's host and path to its route.

use hashbrown::HashMap;

use super::prefixes::Prefixes;
use super::written::Limits;
use super::{Doubt, Route};
use crate::envoy::manager::split_port;
use crate::envoy::matcher::fold_case;
use crate::envoy::{HttpRequest, path};

/// A `RouteConfiguration`.
#[derive(Default)]
pub struct RouteTable {
    pub(super) hosts: Vec<VirtualHost>,
    /// Each map leads to the index of a virtual host. A wildcard's key leaves out the `*`.
    exact: HashMap<String, usize>,
    by_suffix: Wildcards,
    by_prefix: Wildcards,
    default: Option<usize>,
    pub ignores_port: bool,
    pub ignores_path_parameters: bool,
    /// The header that chooses the virtual host, if the host does not.
    pub host_header: Option<String>,
    pub internal_only_headers: Vec<String>,
    pub limits: Limits,
}

#[derive(Default)]
struct Wildcards {
    hosts: HashMap<String, usize>,
    /// The lengths of the keys, in rising order.
    lengths: Vec<usize>,
}

#[derive(Default)]
pub struct VirtualHost {
    pub name: String,
    pub requires_tls: bool,
    pub limits: Limits,
    pub(super) routes: Vec<Route>,
    prefixes: Prefixes,
    reads_path: bool,
}

/// The routes that a request may take.
pub(super) struct Found<'a> {
    /// The first route that surely matches.
    pub sure: Option<usize>,
    /// The earlier routes that may match.
    pub possible: Vec<(usize, Doubt<'a>)>,
}

impl RouteTable {
    /// Makes a table in which every host has just this route.
    pub fn of_one(route: Route) -> Self {
        let mut table = Self::default();
        table.add(VirtualHost::new(vec![route]), ["*"]);
        table
    }

    /// A domain that an earlier virtual host has stays with that one.
    pub fn add<'d>(&mut self, host: VirtualHost, domains: impl IntoIterator<Item = &'d str>) {
        let index = self.hosts.len();
        self.hosts.push(host);
        for domain in domains.into_iter().map(str::to_ascii_lowercase) {
            if domain == "*" {
                self.default.get_or_insert(index);
            } else if let Some(suffix) = domain.strip_prefix('*') {
                self.by_suffix.add(suffix, index);
            } else if let Some(prefix) = domain.strip_suffix('*') {
                self.by_prefix.add(prefix, index);
            } else {
                self.exact.entry(domain).or_insert(index);
            }
        }
    }

    pub(super) fn headers(&self) -> impl Iterator<Item = &str> {
        let routes = self.hosts.iter().flat_map(|host| &host.routes);
        routes.flat_map(|route| route.test.header_names()).chain(self.host_header.as_deref())
    }

    /// Returns the index of the request's virtual host.
    pub(super) fn find_host(
        &self,
        request: &HttpRequest,
        knows: &dyn Fn(&str) -> bool,
    ) -> Result<Option<usize>, Doubt<'_>> {
        if self.hosts.len() == 1 && self.default.is_some() {
            return Ok(self.default);
        }
        let header = self.host_header.as_deref().unwrap_or(":authority");
        if !knows(header) {
            return Err(Doubt::Header(header));
        }
        let host = request.header(header);
        let host = &*fold_case(if self.ignores_port { split_port(host).0 } else { host }, true);
        let found = (self.exact.get(host).copied())
            .or_else(|| self.by_suffix.longest(host, |length| host.get(host.len() - length..)))
            .or_else(|| self.by_prefix.longest(host, |length| host.get(..length)));
        Ok(found.or(self.default))
    }

    pub(super) fn find_route(
        &self,
        host: usize,
        request: &HttpRequest,
        knows: &dyn Fn(&str) -> bool,
    ) -> Result<Found<'_>, Doubt<'_>> {
        let host = &self.hosts[host];
        let mut path = "/";
        if host.reads_path {
            path = path::split(request.header(":path")).0;
            if !knows(":path") {
                return Err(Doubt::Header(":path"));
            }
            if self.ignores_path_parameters && path.contains(';') {
                return Err(Doubt::PathParameters);
            }
        }
        let mut found = Found { sure: None, possible: Vec::new() };
        for routes in host.prefixes.routes(fold_case(path, true).as_bytes()) {
            for &index in routes {
                if found.sure.is_some_and(|sure| sure < index) {
                    break;
                }
                match host.routes[index].matches(request, knows) {
                    Ok(true) => found.sure = Some(index),
                    Ok(false) => {}
                    Err(doubt) => found.possible.push((index, doubt)),
                }
            }
        }
        found.possible.retain(|(index, _)| found.sure.is_none_or(|sure| *index < sure));
        Ok(found)
    }
}

impl VirtualHost {
    pub fn new(routes: Vec<Route>) -> Self {
        Self {
            prefixes: Prefixes::new(routes.iter().map(|route| route.test.prefix())),
            reads_path: routes.iter().any(|route| route.test.reads_path()),
            routes,
            ..Self::default()
        }
    }
}

impl Wildcards {
    fn add(&mut self, text: &str, host: usize) {
        self.hosts.entry(text.into()).or_insert(host);
        if let Err(at) = self.lengths.binary_search(&text.len()) {
            self.lengths.insert(at, text.len());
        }
    }

    /// A `*` stands for at least one character. `part` returns the host's part of a given length.
    fn longest<'h>(&self, host: &str, part: impl Fn(usize) -> Option<&'h str>) -> Option<usize> {
        let mut lengths = self.lengths.iter().rev().filter(|length| **length < host.len());
        lengths.find_map(|length| self.hosts.get(part(*length)?).copied())
    }
}
