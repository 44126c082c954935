//! Follows a request to its listener, its route and the rate limit filters there.
//!
//! Where a request could go several ways, it matters only if those ways differ in their filters.

use std::fmt;

use smallvec::SmallVec;

use super::compile::Place;
use super::written::{Direction, FilterKind, HttpFilter};
use super::{Gateway, Listener, Route, Target, VirtualHost};
use crate::envoy::manager::split_port;
use crate::envoy::matcher::fold_case;
use crate::envoy::{Answers, Filter, HttpRequest, Manager};

/// What is known of a request beside its own text.
pub struct Arrival<'a> {
    pub host: Option<&'a str>,
    /// The port that the client connected to.
    pub port: Option<u16>,
    /// The cluster that Envoy chose.
    pub cluster: Option<&'a str>,
    /// Whether Envoy is known to have answered without an upstream, and not for a limit.
    pub is_answered_by_envoy: bool,
    /// Whether the request would have this header if the client had sent it.
    pub knows: &'a dyn Fn(&str) -> bool,
}

/// The way that a request takes.
#[derive(Default)]
pub struct Routing<'a> {
    pub listener: Option<&'a Listener>,
    pub host: Option<&'a VirtualHost>,
    pub route: Option<&'a Route>,
    /// Whether the virtual host sends the client to HTTPS.
    pub lacks_tls: bool,
    /// Whether none of the listeners to which the request may have come limits anything.
    pub is_on_free_listener: bool,
    /// The indexes of the filters that surely run.
    filters: &'a [usize],
    /// The indexes of filters that may run, each list with the reason that Weir cannot tell.
    pub doubts: Vec<(&'a [usize], Doubt<'a>)>,
}

/// Why Weir cannot tell which way a request takes.
#[derive(Clone, Copy)]
pub enum Doubt<'a> {
    /// The way depends on this header, which is not known.
    Header(&'a str),
    /// The route has a condition that Weir cannot evaluate.
    Route(&'a Route),
    PathParameters,
    Listeners(&'a Listener, &'a Listener),
    /// Envoy answered by itself, which a filter on either side of the limit may have done.
    LocalReply,
}

/// A route that a request misses only because it lacks a header, which an earlier filter may add.
pub struct SkippedRoute<'a> {
    pub header: &'a str,
    /// The name of that earlier filter.
    pub added_by: &'a str,
    /// The indexes of the route's filters, without those that the request meets anyway.
    pub filters: Vec<usize>,
}

impl Gateway {
    /// `receive` makes the request as a connection manager passes it on, or says why it does not.
    pub fn route(
        &self,
        arrival: &Arrival<'_>,
        receive: impl Fn(&Manager) -> Result<HttpRequest, &'static str>,
    ) -> Result<(HttpRequest, Routing<'_>), &'static str> {
        let mut routing = Routing::default();
        if arrival.port.is_some_and(|port| self.other_ports.contains(&port)) {
            routing.is_on_free_listener = true;
            return Ok((receive(&Manager::default())?, routing));
        }
        if let [only] = &self.listeners[..]
            && only.chain.direction.is_none()
            && self.by_server_name.is_empty()
        {
            let request = receive(&only.chain.manager)?;
            let routing = only.route(&request, arrival);
            return Ok((request, routing));
        }
        if arrival.host.is_none() && !self.by_server_name.is_empty() {
            routing.doubts.push((&self.all_filters, Doubt::Header(":authority")));
            return Ok((receive(&Manager::default())?, routing));
        }
        let mut listeners = self.listeners_for(arrival);
        // A host that no listener serves is worth a warning, unless the request left a sidecar.
        let is_free = listeners.iter().all(|listener| listener.filters.all.is_empty())
            && (!listeners.is_empty() || arrival.cluster.and_then(Direction::of_cluster).is_some());
        if is_free {
            // The way changes nothing then, and a sidecar may have hundreds of listeners.
            listeners.truncate(1);
        }

        let mut ways: Vec<(HttpRequest, Routing<'_>)> = Vec::new();
        let mut refusal = None;
        for listener in listeners {
            match receive(&listener.chain.manager) {
                Ok(request) => {
                    let routing = listener.route(&request, arrival);
                    ways.push((request, routing));
                }
                Err(cause) => refusal = Some(cause),
            }
        }
        let (request, routing) = match (choose(ways, arrival), refusal) {
            (Some((_, routing)), Some(cause)) if !routing.may_forward() => return Err(cause),
            (Some(way), _) => way,
            (None, Some(cause)) => return Err(cause),
            (None, None) => (receive(&Manager::default())?, routing),
        };
        Ok((request, Routing { is_on_free_listener: is_free, ..routing }))
    }

    /// Returns the listeners to which the request may have come.
    fn listeners_for(&self, arrival: &Arrival<'_>) -> SmallVec<[&Listener; 4]> {
        let mut found: SmallVec<[&Listener; 4]> = SmallVec::new();
        // Each listener takes the chains with the most specific server name that fits.
        let mut add = |indexes: &[usize]| {
            let more_specific = found.len();
            for listener in indexes.iter().map(|index| &self.listeners[*index]) {
                let is_same = |other: &&Listener| {
                    other.chain.listener_port == listener.chain.listener_port
                        && other.chain.listener_name == listener.chain.listener_name
                };
                if !found[..more_specific].iter().any(is_same) {
                    found.push(listener);
                }
            }
        };
        if !self.by_server_name.is_empty() {
            let host = fold_case(split_port(arrival.host.unwrap_or_default()).0, true);
            let wildcards = host.match_indices('.').map(|(at, _)| format!("*{}", &host[at..]));
            for name in [host.to_string()].into_iter().chain(wildcards) {
                add(self.by_server_name.get(&name).map_or(&[], Vec::as_slice));
            }
        }
        add(&self.unnamed);

        if let Some(direction) = arrival.cluster.and_then(Direction::of_cluster) {
            found.retain(|listener| listener.chain.direction.is_none_or(|own| own == direction));
        }
        let has_port = |listener: &Listener| listener.chain.port == arrival.port;
        if arrival.port.is_some() && found.iter().any(|listener| has_port(listener)) {
            found.retain(|listener| has_port(listener));
        }
        found
    }
}

/// Picks among the ways of several listeners. A client is taken to use a listener that serves it.
fn choose<'a>(
    mut ways: Vec<(HttpRequest, Routing<'a>)>,
    arrival: &Arrival<'_>,
) -> Option<(HttpRequest, Routing<'a>)> {
    let mut prefer = |wanted: &dyn Fn(&Routing<'_>) -> bool| {
        if ways.iter().any(|(_, routing)| wanted(routing)) {
            ways.retain(|(_, routing)| wanted(routing));
        }
    };
    prefer(&|way| way.route.is_some() || way.lacks_tls || !way.doubts.is_empty());
    prefer(&|way| way.may_forward() != arrival.is_answered_by_envoy);
    prefer(&|way| match way.route.map(|route| &route.target) {
        Some(Target::Cluster(name)) => arrival.cluster.is_none_or(|cluster| cluster == name),
        _ => true,
    });

    let mut ways = ways.into_iter();
    let (request, mut first) = ways.next()?;
    let mut lists = Vec::new();
    let mut doubt = None;
    for (_, other) in ways {
        let (Some(one), Some(another)) = (first.listener, other.listener) else { continue };
        let finds_other_client = one.chain.manager.detectors != another.chain.manager.detectors;
        if other.filters != first.filters || finds_other_client && !other.filters.is_empty() {
            doubt = Some(Doubt::Listeners(one, another));
        }
        lists.push(other.filters);
        first.doubts.extend(other.doubts);
    }
    if let Some(doubt) = doubt.or(first.doubts.first().map(|(_, doubt)| *doubt)) {
        first.doubt(lists, doubt);
    }
    Some((request, first))
}

impl Listener {
    fn route(&self, request: &HttpRequest, arrival: &Arrival<'_>) -> Routing<'_> {
        let mut routing = Routing { listener: Some(self), ..Routing::default() };
        if let Err(doubt) = self.follow(request, arrival.knows, &mut routing) {
            routing.doubts.push((&self.filters.all, doubt));
        }
        routing
    }

    fn follow<'a>(
        &'a self,
        request: &HttpRequest,
        knows: &dyn Fn(&str) -> bool,
        routing: &mut Routing<'a>,
    ) -> Result<(), Doubt<'a>> {
        let Some(index) = self.table.find_host(request, knows)? else { return Ok(()) };
        let (host, filters) = (&self.table.hosts[index], &self.filters.by_route[index]);
        routing.host = Some(host);
        // Behind a proxy that ends TLS, a log rarely has the scheme, and clients mostly use HTTPS.
        if host.requires_tls
            && request.header("x-forwarded-proto") != "https"
            && (!self.chain.manager.trusts_proto() || knows("x-forwarded-proto"))
        {
            routing.lacks_tls = true;
            return Ok(());
        }
        let found = self.table.find_route(index, request, knows)?;
        if let Some(sure) = found.sure {
            routing.route = Some(&host.routes[sure]);
            routing.filters = &filters[sure];
        }
        let differing = found.possible.iter().find(|(route, _)| filters[*route] != routing.filters);
        if let Some((_, doubt)) = differing {
            routing.doubt(found.possible.iter().map(|(route, _)| &*filters[*route]), *doubt);
        }
        Ok(())
    }
}

impl<'a> Routing<'a> {
    /// Returns the filters that surely run, in their order.
    pub fn filters(
        &self,
        gateway: &'a Gateway,
    ) -> impl Iterator<Item = &'a Filter> + Clone + use<'a> {
        self.filters.iter().map(|index| &gateway.filters[*index])
    }

    pub fn may_forward(&self) -> bool {
        self.route.is_some_and(Route::forwards) || !self.doubts.is_empty()
    }

    /// Leaves out the filters that a request may not have reached, given that Envoy answered it by itself.
    pub fn stop_at_local_reply(&mut self, gateway: &Gateway, method: &str) {
        let needed = if method == "OPTIONS" { Answers::Preflights } else { Answers::Any };
        let filter = |index: &usize| &gateway.filters[*index];
        let reached = self.filters.partition_point(|one| filter(one).answered_before < needed);
        let (reached, rest) = self.filters.split_at(reached);
        let possible = rest.partition_point(|one| filter(one).answered_after >= needed);
        self.filters = reached;
        if possible > 0 {
            self.doubts.push((&rest[..possible], Doubt::LocalReply));
        }
    }

    /// Returns the name of a script that runs before a rate limit filter.
    pub fn script(&self) -> Option<&'a str> {
        let script = self.earlier_filters().find(|one| matches!(one.kind, FilterKind::Script));
        script.map(|filter| &*filter.name)
    }

    /// Returns the filters that run on the request's route, and come before a rate limit filter.
    fn earlier_filters(&self) -> impl Iterator<Item = &'a HttpFilter> {
        let place = self.listener.and_then(|Listener { chain, table, .. }| {
            Some(Place { chain, table, host: self.host?, route: self.route? })
        });
        let listener = self.listener.filter(|listener| !listener.filters.all.is_empty());
        let all = listener.map_or(&[][..], |listener| listener.chain.filters_before_limits());
        all.iter()
            .filter(move |filter| place.map_or(!filter.is_disabled, |place| place.runs(filter)))
    }

    /// Returns the limited routes to which an earlier filter could send a request that a person has typed.
    pub fn skipped_routes(&self, request: &HttpRequest) -> Option<Vec<SkippedRoute<'a>>> {
        let adds = |one: &&HttpFilter| matches!(one.kind, FilterKind::Adding | FilterKind::Script);
        let added_by = &*self.earlier_filters().find(adds)?.name;
        let (listener, host) = (self.listener?, self.host.filter(|_| !self.lacks_tls)?);
        let host_index = listener.table.hosts.element_offset(host)?;
        let taken = self.route.and_then(|route| host.routes.element_offset(route));
        let has = |name: &str| request.values(name).next().is_some();
        let mut skipped = Vec::new();
        for (index, doubt) in listener.table.find_route(host_index, request, &has).ok()?.possible {
            if let Doubt::Header(header) = doubt
                && taken.is_none_or(|taken| index < taken)
            {
                let mut filters = listener.filters.by_route[host_index][index].clone();
                filters.retain(|filter| !self.filters.contains(filter));
                skipped.push(SkippedRoute { header, added_by, filters });
            }
        }
        Some(skipped)
    }

    /// Records that the request may meet these lists of filters as well as its own.
    fn doubt(&mut self, lists: impl IntoIterator<Item = &'a [usize]>, doubt: Doubt<'a>) {
        let lists = lists.into_iter().chain([std::mem::take(&mut self.filters)]);
        self.doubts.extend(lists.filter(|list| !list.is_empty()).map(|list| (list, doubt)));
    }
}

impl fmt::Display for Doubt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(":authority") => f.write_str("the route depends on the host"),
            Self::Header(name) => write!(f, "the route depends on the header {name}"),
            Self::Route(route) => write!(
                f,
                "the route at {} has a `{}` that Weir cannot evaluate",
                route.origin,
                route.test.unknown.as_deref().unwrap_or("safe_regex")
            ),
            Self::PathParameters => {
                f.write_str("the path has a `;`, and Weir does not model how the routes ignore it")
            }
            Self::LocalReply => f.write_str(
                "Envoy answered by itself, and the log does not say whether a filter before the limit did so, or one after it",
            ),
            Self::Listeners(one, other) => {
                let name = |listener: &Listener| match &*listener.chain.name {
                    "" => format!("`{}`", listener.chain.label()),
                    chain => format!("`{}` (chain `{chain}`)", listener.chain.label()),
                };
                write!(
                    f,
                    "the listeners {} and {} both serve the request, and limit it differently; give --listener",
                    name(one),
                    name(other)
                )
            }
        }
    }
}
