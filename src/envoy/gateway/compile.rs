//! Works out, for each route of Envoy's config, which entries each rate limit filter takes.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::written::{
    Entry, EnvoyConfig, FilterChain, FilterKind, HostLimits, HttpFilter, Limits, PerRoute,
    RateLimitFilter, RequestType, RouteSource, unknown_actions,
};
use super::{Gateway, Listener, Route, RouteFilters, RouteTable, Target, VirtualHost, faults};
use crate::envoy::{Answers, Filter, Input, RateLimitEntry, UNKNOWN_DOMAIN};
use crate::policy::{Action, ActionList, HitsAddend, MetadataSource};

const MAX_LISTED: usize = 20;

impl Gateway {
    /// `listener` picks listeners by their name or port, or by those of a filter chain.
    pub fn compile(mut config: EnvoyConfig, listener: Option<&str>) -> Result<Self, String> {
        config.apply_runtime();
        let mut other_ports: Vec<u16> = config.chains.iter().filter_map(|one| one.port).collect();
        let chains = pick(std::mem::take(&mut config.chains), listener)?;
        if config.lacks_listeners && listener.is_none() {
            return Err("Envoy gets further listeners over xDS (`lds_config`), and none of them is here; give the whole of its /config_dump, or pick a static listener with --listener".into());
        }
        other_ports.retain(|port| chains.iter().all(|chain| chain.port != Some(*port)));
        let mut compiler = Compiler::new(&config);
        let mut listeners = Vec::new();
        let mut compiled: HashMap<u64, Arc<RouteFilters>> = HashMap::new();
        let mut findings = Vec::new();
        for mut chain in chains {
            for filter in &mut chain.http_filters {
                if filter.is_discovered
                    && let Some(found) = config.discovered_filters.get(&*filter.name)
                {
                    *filter = HttpFilter { is_disabled: filter.is_disabled, ..found.clone() };
                }
            }
            let table = route_table(&config, &chain);
            let filters = compiled.entry(chain.digest).or_insert_with(|| {
                findings.extend(faults::of_service(&config, &chain));
                Arc::new(compiler.route_filters(&chain, &table))
            });
            listeners.push(Listener { chain, table, filters: filters.clone() });
        }
        findings.extend(faults::of_unused_entries(&listeners, &compiler.used));
        let mut seen = HashSet::new();
        findings.retain(|finding| seen.insert(finding.clone()));
        let rewrites = faults::rewrites(&listeners);
        Ok(Self {
            is_read: true,
            findings,
            rewrites,
            other_ports,
            ..Self::new(compiler.filters, listeners)
        })
    }
}

fn pick(mut chains: Vec<FilterChain>, wanted: Option<&str>) -> Result<Vec<FilterChain>, String> {
    let mut labels: Vec<String> = chains.iter().map(FilterChain::label).collect();
    labels.dedup();
    labels.truncate(MAX_LISTED);
    if let Some(wanted) = wanted {
        chains.retain(|chain| {
            let has_port = |port| [chain.port, chain.listener_port].contains(&Some(port));
            chain.listener_name == wanted
                || chain.name == wanted
                || wanted.parse().is_ok_and(has_port)
        });
    }
    match (wanted, chains.is_empty()) {
        (_, false) => Ok(chains),
        (Some(wanted), _) if !labels.is_empty() => {
            Err(format!("no HTTP listener has the name or port `{wanted}`; there are {}", labels.join(", ")))
        }
        _ => Err("it has no HTTP listener; where Envoy gets its listeners over xDS, give the whole of its /config_dump".into()),
    }
}

fn route_table(config: &EnvoyConfig, chain: &FilterChain) -> Arc<RouteTable> {
    let reason = match &chain.routes {
        RouteSource::Inline(table) => return table.clone(),
        RouteSource::Named(name) => {
            match (config.route_tables.get(name), config.clashing_tables.get(name)) {
                (_, Some([one, other])) => format!(
                    "the routes `{name}` at {one} differ from those at {other}; give one Envoy's config at a time"
                ),
                (Some(table), None) => return table.clone(),
                (None, None) => {
                    format!(
                        "the routes `{name}` are not in the file; give the whole of /config_dump"
                    )
                }
            }
        }
        RouteSource::Unknown => "Weir does not model scoped routes".into(),
    };
    let route =
        Route { unmodelled: Some(reason), origin: chain.origin.clone(), ..Route::default() };
    Arc::new(RouteTable::of_one(route))
}

struct Compiler<'c> {
    config: &'c EnvoyConfig,
    filters: Vec<Filter>,
    /// The index of each filter, by a digest of all that decides what it sends.
    indexes: HashMap<u64, usize>,
    /// The addresses of the entries that some filter takes.
    used: HashSet<usize>,
}

/// One route of one listener.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub chain: &'a FilterChain,
    pub table: &'a RouteTable,
    pub host: &'a VirtualHost,
    pub route: &'a Route,
}

/// What the filters before a rate limit filter may have done to a request.
#[derive(Clone, Default, Hash)]
struct Earlier {
    answers: Answers,
    added_to_by: Option<Arc<str>>,
    may_set_cost: bool,
}

/// An entry that a filter takes.
struct Taken<'a> {
    entry: &'a Entry,
    owner: (&'static str, &'a str),
    /// Envoy ignores a cost in the `rate_limits` of a route or a virtual host.
    has_cost: bool,
}

impl<'c> Compiler<'c> {
    fn new(config: &'c EnvoyConfig) -> Self {
        Self { config, filters: Vec::new(), indexes: HashMap::new(), used: HashSet::new() }
    }

    fn route_filters(&mut self, chain: &FilterChain, table: &RouteTable) -> RouteFilters {
        let mut filters = RouteFilters::default();
        for host in &table.hosts {
            let routes = host.routes.iter().map(|route| Place { chain, table, host, route });
            filters.by_route.push(routes.map(|place| self.filters_at(place)).collect());
        }
        filters.all = filters.by_route.iter().flatten().flatten().copied().collect();
        filters.all.sort_unstable();
        filters.all.dedup();
        filters
    }

    fn filters_at(&mut self, place: Place<'_>) -> Vec<usize> {
        let (mut indexes, mut earlier) = (Vec::new(), Earlier::default());
        if !place.route.forwards() {
            return indexes;
        }
        let running: Vec<_> =
            place.chain.http_filters.iter().filter(|filter| place.runs(filter)).collect();
        for (index, filter) in running.iter().enumerate() {
            let unseen;
            let limit = match (place.inner_filter(&filter.name), &filter.kind) {
                (Some(inner), _) => Some(inner),
                (None, FilterKind::RateLimit(config)) => Some(&**config),
                _ if filter.is_wrapper && place.route.unmodelled.is_some() => {
                    let reason = "a route may put a rate limit filter inside another filter";
                    unseen = RateLimitFilter::unknown(reason, place.route.origin.clone());
                    Some(&unseen)
                }
                _ => None,
            };
            if let Some(limit) = limit {
                let later = running[index + 1..].iter().map(|filter| filter.answers).max();
                let later = later.unwrap_or_default();
                indexes.extend(self.filter(place, &filter.name, limit, &earlier, later));
            }
            match filter.kind {
                FilterKind::Adding | FilterKind::Script => {
                    earlier.added_to_by = Some(filter.name.clone());
                }
                FilterKind::Costing => earlier.may_set_cost = true,
                FilterKind::RateLimit(_) | FilterKind::Inert | FilterKind::Router { .. } => {}
            }
            earlier.answers = earlier.answers.max(filter.answers);
        }
        indexes
    }

    /// Returns the index of the filter as it is on this route, unless it makes no call there.
    fn filter(
        &mut self,
        place: Place<'_>,
        name: &str,
        filter: &RateLimitFilter,
        earlier: &Earlier,
        answered_after: Answers,
    ) -> Option<usize> {
        let per_route = place.per_route(name);
        let taken = place.entries(filter, per_route);
        self.used.extend(taken.iter().map(|one| one.entry.address()));
        if &*filter.domain == UNKNOWN_DOMAIN {
            // The filter may take any entry, so none must be reported as unused.
            let entries = place.levels().into_iter().flat_map(|level| &level.rate_limits);
            self.used.extend(entries.map(Entry::address));
        }
        let has_internal = place.chain.has_internal_addresses;
        if filter.is_off || filter.request_type == RequestType::Internal && !has_internal {
            return None;
        }
        let domain = per_route.and_then(|one| one.domain.as_ref()).unwrap_or(&filter.domain);
        let unmodelled = filter.unmodelled.or(if self.config.has_runtime_switch {
            Some("a runtime value under `ratelimit` turns the filter down")
        } else if filter.request_type != RequestType::Both && has_internal {
            Some("the filter has a `request_type`, and Weir does not model which requests are internal")
        } else if earlier.may_set_cost {
            Some("an earlier filter sets the request's cost")
        } else {
            None
        });

        let mut hasher = DefaultHasher::new();
        (domain, unmodelled, earlier, answered_after, &filter.metadata_namespace).hash(&mut hasher);
        (&place.route.unmodelled, place.chain.has_unknown_detector).hash(&mut hasher);
        place.table.internal_only_headers.hash(&mut hasher);
        for one in &taken {
            (one.entry.digest, one.has_cost, place.changed_header(&one.entry.list))
                .hash(&mut hasher);
            for action in &one.entry.list.actions {
                self.known_value(place, action).hash(&mut hasher);
            }
        }
        let digest = hasher.finish();
        if let Some(index) = self.indexes.get(&digest) {
            return Some(*index);
        }

        let mut lists: Vec<_> =
            taken.iter().filter_map(|one| Some((one.owner, self.list(place, one)?))).collect();
        if let Some(reason) = &place.route.unmodelled {
            let list = unknown_actions(reason, place.route.origin.clone());
            lists = vec![(("route", &*place.route.name), list)];
        }
        let mut rate_limits = Vec::new();
        for ((kind, name), mut list) in lists {
            list.ambiguity = list.ambiguity.or(unmodelled.map(Into::into));
            let owner = format!("{kind} {name}").trim_end().into();
            rate_limits.push(RateLimitEntry {
                added_to_by: earlier.added_to_by.clone(),
                changed_header: place.changed_header(&list),
                ..RateLimitEntry::new(owner, domain.clone(), Vec::new(), list)
            });
        }
        if rate_limits.is_empty() {
            return None;
        }
        self.indexes.insert(digest, self.filters.len());
        self.filters.push(Filter {
            domain: domain.clone(),
            rate_limits,
            lease_action: None,
            own_namespace: filter.metadata_namespace.clone(),
            answered_before: earlier.answers,
            answered_after,
        });
        Some(self.filters.len() - 1)
    }

    /// Returns the entry with the values that the config gives its actions. If one of them has none
    /// on this route, the descriptor is never sent.
    fn list(&self, place: Place<'_>, taken: &Taken<'_>) -> Option<ActionList> {
        let written = &taken.entry.list;
        let cost = written.cost.clone().filter(|_| taken.has_cost);
        let mut list = ActionList { actions: Vec::new(), cost, ..written.clone() };
        for action in &written.actions {
            match self.known_value(place, action) {
                Some(Some(value)) => {
                    let key = action.key().into();
                    list.actions.push(Action::GenericKey { key, value: value.into() });
                }
                Some(None) if action.is_optional() => {}
                Some(None) => return None,
                None => list.actions.push(action.clone()),
            }
        }
        for input in list.actions.iter().flat_map(Input::read_by) {
            let reason = match &input {
                Input::Address if place.chain.has_unknown_detector => {
                    "Envoy finds the client's address with an extension that Weir does not know"
                }
                Input::Header(name) if place.table.internal_only_headers.contains(name) => {
                    "it reads one of the `internal_only_headers`"
                }
                _ => continue,
            };
            list.ambiguity.get_or_insert(reason.into());
        }
        Some(list)
    }

    /// Returns the action's value, or the lack of one, if the config alone decides it.
    fn known_value<'a>(&'a self, place: Place<'a>, action: &'a Action) -> Option<Option<&'a str>> {
        match (action, &place.route.target) {
            (Action::SourceCluster, _) => Some(Some(self.config.node_cluster.as_deref()?)),
            (Action::DestinationCluster, Target::Cluster(name)) => Some(Some(name)),
            (Action::Metadata { source: MetadataSource::RouteEntry, from, default, .. }, _) => {
                let mut value = &place.route.metadata[&from.namespace];
                for step in &from.path {
                    value = &value[step];
                }
                Some(value.as_str().filter(|text| !text.is_empty()).or(default.as_deref()))
            }
            _ => None,
        }
    }
}

impl<'a> Place<'a> {
    /// Returns what the route, the virtual host and the table say, the most specific first.
    fn levels(self) -> [&'a Limits; 3] {
        [&self.route.limits, &self.host.limits, &self.table.limits]
    }

    /// A route that Weir cannot see may enable any filter.
    pub(super) fn runs(self, filter: &HttpFilter) -> bool {
        if self.route.unmodelled.is_some() {
            return true;
        }
        let mut configs = self.levels().into_iter().flat_map(|level| &level.per_filter);
        let config = configs.find(|config| config.name == *filter.name);
        !config.map_or(filter.is_disabled, |config| config.is_disabled)
    }

    pub(super) fn changed_headers(self) -> impl Iterator<Item = &'a String> {
        self.levels().into_iter().flat_map(|level| &level.changed_headers)
    }

    /// Returns a header that the entry reads, and that is changed here.
    fn changed_header(self, list: &ActionList) -> Option<String> {
        self.changed_headers().next()?;
        let mut inputs: Vec<Input> = list.actions.iter().flat_map(Input::read_by).collect();
        if let Some(HitsAddend::Format(format)) = &list.cost {
            inputs.push(Input::of_cost(&format.source));
        }
        self.changed_headers().find(|name| inputs.contains(&Input::header(name))).cloned()
    }

    fn inner_filter(self, filter: &str) -> Option<&'a RateLimitFilter> {
        let configs = self.levels().into_iter().flat_map(|level| &level.per_filter);
        configs.filter(|config| config.name == filter).find_map(|one| one.inner_filter.as_deref())
    }

    fn per_route(self, filter: &str) -> Option<&'a PerRoute> {
        let configs = self.levels().into_iter().flat_map(|level| &level.per_filter);
        configs.filter(|config| config.name == filter).find_map(|one| one.rate_limit.as_ref())
    }

    /// Per-route config comes first, then the filter's own entries, and then those of the filter's
    /// stage in the route and the virtual host.
    fn entries(
        self,
        filter: &'a RateLimitFilter,
        per_route: Option<&'a PerRoute>,
    ) -> Vec<Taken<'a>> {
        let (route, host) = (("route", &*self.route.name), ("virtual host", &*self.host.name));
        let own = match per_route.filter(|config| !config.rate_limits.is_empty()) {
            Some(config) => (&config.rate_limits, route),
            None => (&filter.rate_limits, ("filter", &*filter.domain)),
        };
        if !own.0.is_empty() {
            return own
                .0
                .iter()
                .map(|entry| Taken { entry, owner: own.1, has_cost: true })
                .collect();
        }
        let has_host_limits = match per_route.map(|config| config.host_limits) {
            _ if self.route.includes_host_limits => true,
            Some(HostLimits::Always) => true,
            Some(HostLimits::Never) => false,
            // The route's own entries hide the virtual host's, whatever their stage.
            Some(HostLimits::IfItHasNone) | None => self.route.limits.rate_limits.is_empty(),
        };
        let of_route = self.route.limits.rate_limits.iter().map(|entry| (entry, route));
        let of_host = self.host.limits.rate_limits.iter().map(|entry| (entry, host));
        let all = of_route.chain(of_host.filter(|_| has_host_limits));
        all.filter(|(entry, _)| entry.stage == filter.stage)
            .map(|(entry, owner)| Taken { entry, owner, has_cost: false })
            .collect()
    }
}

impl Entry {
    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}
