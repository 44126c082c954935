//! Envoy's rate limit filters for a policy, and the descriptors that they send for a request.

use bytes::Bytes;

use super::{HttpRequest, Miss, leases};
use crate::policy::{
    Action, ActionList, Descriptor, Entry, GENERIC_KEY, LEASE_KEY, Policy, Request, Resource,
    SCOPE_DOMAINS, SET_MARKER,
};

/// One of Envoy's rate limit filters. All resources on their default domains share one.
pub struct Filter<'a> {
    pub domain: &'a str,
    pub rate_limits: Vec<RateLimitEntry<'a>>,
    /// The only action of an entry that Weir adds, which ends the request's leases.
    pub lease_action: Option<Action>,
    /// Where the filter keeps the metadata of Weir's answers, if not in the usual place.
    pub own_namespace: Option<String>,
}

/// A `rateLimits` entry that is prepared to run on many requests.
pub struct RateLimitEntry<'a> {
    pub resource: &'a Resource,
    pub written: &'a ActionList,
    /// The actions as Envoy runs them, after those for the scope entry and the set marker. Each is
    /// paired with the key of the entry that it makes.
    pub actions: Vec<(Action, Bytes)>,
    /// The action that Weir adds to a late cost, which says whose reservation the cost is for.
    pub lease_action: Option<Action>,
    /// The entry's index among those of all filters.
    pub index: usize,
}

/// What Envoy asks about one HTTP request. A call with no descriptor is not made.
#[derive(Debug, Default)]
pub struct Requests {
    /// These calls are made before the request is forwarded, in the order of the filters. After a
    /// denial the rest are not made.
    pub before: Vec<Request>,
    /// These calls are made when the response has ended, and Envoy ignores their answers.
    pub after: Vec<Request>,
}

/// Returns the filters that the policy needs, one for each domain that Envoy calls.
pub fn filters(policy: &Policy) -> Vec<Filter<'_>> {
    let mut filters: Vec<Filter<'_>> = Vec::new();
    for resource in policy.resources().iter().filter(|resource| !resource.actions.is_empty()) {
        let domain = if resource.scoped { SCOPE_DOMAINS[0] } else { &resource.domain };
        let rate_limits =
            resource.actions.iter().map(|rate_limit| RateLimitEntry::new(resource, rate_limit));
        match filters.iter_mut().find(|filter| filter.domain == domain) {
            Some(filter) => filter.rate_limits.extend(rate_limits),
            None => filters.push(Filter {
                domain,
                rate_limits: rate_limits.collect(),
                lease_action: None,
                own_namespace: None,
            }),
        }
    }
    let rate_limits = filters.iter_mut().flat_map(|filter| &mut filter.rate_limits);
    for (index, rate_limit) in rate_limits.enumerate() {
        rate_limit.index = index;
    }
    leases::add_to(&mut filters, policy);
    filters
}

impl Filter<'_> {
    pub fn namespace(&self) -> &str {
        self.own_namespace.as_deref().unwrap_or(leases::DEFAULT_NAMESPACE)
    }

    /// Envoy takes costs only from `rate_limits` in the filter itself, and then ignores the
    /// route's.
    pub fn has_costs(&self) -> bool {
        self.rate_limits.iter().any(|rate_limit| {
            rate_limit.written.cost.is_some() || rate_limit.written.on_stream_done
        })
    }
}

impl<'a> RateLimitEntry<'a> {
    fn new(resource: &'a Resource, written: &'a ActionList) -> Self {
        let (key, value) = (GENERIC_KEY.to_owned(), resource.domain.to_string());
        let scope = match written.only_when.clone() {
            headers if headers.is_empty() => Action::GenericKey { key, value },
            headers => Action::HeaderValueMatch { key, value, expect: true, headers },
        };
        let marker = Action::GenericKey { key: GENERIC_KEY.into(), value: SET_MARKER.into() };
        let prefix = [resource.scoped.then_some(scope), written.is_set.then_some(marker)];
        let actions = prefix.into_iter().flatten().chain(written.actions.iter().cloned());
        let with_key = |action: Action| {
            let key = action.key().to_owned().into();
            (action, key)
        };
        Self {
            resource,
            written,
            actions: actions.map(with_key).collect(),
            lease_action: None,
            index: 0,
        }
    }
}

impl HttpRequest {
    /// Returns the calls for this request. `on_miss` is called with the action for each entry that
    /// is left out, and without one when a descriptor is left out for another reason.
    ///
    /// A lease's id comes from the request's metadata. Without one there, the calls are those of a
    /// request that took no lease.
    pub fn requests<'a>(
        &self,
        filters: &'a [Filter<'a>],
        on_miss: impl FnMut(&'a RateLimitEntry<'a>, Option<&'a Action>, Miss<'a>),
    ) -> Requests {
        self.requests_of(filters, |_| true, on_miss)
    }

    /// Returns the calls that only the `chosen` entries of `rateLimits` would make.
    pub fn requests_of<'a>(
        &self,
        filters: &'a [Filter<'a>],
        chosen: impl Fn(&RateLimitEntry<'a>) -> bool,
        mut on_miss: impl FnMut(&'a RateLimitEntry<'a>, Option<&'a Action>, Miss<'a>),
    ) -> Requests {
        let mut all = Requests::default();
        for filter in filters {
            for (is_late, requests) in [(false, &mut all.before), (true, &mut all.after)] {
                let rate_limits = filter.rate_limits.iter().filter(|rate_limit| {
                    rate_limit.written.on_stream_done == is_late && chosen(rate_limit)
                });
                let mut descriptors: Vec<_> = rate_limits
                    .filter_map(|rate_limit| self.descriptor(rate_limit, &mut on_miss))
                    .collect();
                if is_late && let Some(id) = self.lease_id(filter.lease_action.as_ref()) {
                    descriptors.push(Descriptor { lease_ids: vec![id], ..Descriptor::default() });
                }
                if !descriptors.is_empty() {
                    // Most requests make one call, and a replay holds very many requests.
                    requests.reserve_exact(1);
                    requests.push(Request { descriptors, ..Request::new(filter.domain, []) });
                }
            }
        }
        all
    }

    fn descriptor<'a>(
        &self,
        rate_limit: &'a RateLimitEntry<'a>,
        on_miss: &mut impl FnMut(&'a RateLimitEntry<'a>, Option<&'a Action>, Miss<'a>),
    ) -> Option<Descriptor> {
        if let Some(ambiguity) = &rate_limit.written.ambiguity {
            on_miss(rate_limit, None, Miss::Ambiguous(ambiguity));
            return None;
        }
        let mut entries = Vec::with_capacity(rate_limit.actions.len());
        for (action, key) in &rate_limit.actions {
            match self.value(action) {
                Ok(value) => entries.push(Entry { key: key.clone(), value }),
                Err(miss) => {
                    on_miss(rate_limit, Some(action), miss);
                    if !action.is_optional() {
                        return None;
                    }
                }
            }
        }
        let hits_addend = match self.cost(rate_limit.written) {
            Ok(cost) => cost,
            Err(miss) => {
                on_miss(rate_limit, None, miss);
                return None;
            }
        };
        let limit = rate_limit.written.limit.as_ref().and_then(|key| self.limit(key));
        if let Some(value) = self.lease_id(rate_limit.lease_action.as_ref()) {
            entries.push(Entry { key: LEASE_KEY.into(), value });
        }
        (!entries.is_empty()).then(|| Descriptor { limit, hits_addend, ..Descriptor::new(entries) })
    }

    fn lease_id(&self, action: Option<&Action>) -> Option<Bytes> {
        self.value(action?).ok()
    }
}
