//! Envoy's rate limit filters, and the descriptors that they send for a request.

use std::sync::Arc;

use bytes::Bytes;

use super::{HttpRequest, Miss, leases};
use crate::policy::{
    Action, ActionList, Descriptor, Domain, Entry, LEASE_KEY, Policy, Request, Rule, RuleSet,
};

/// This stands for the domain of a filter whose config Weir cannot see.
pub const UNKNOWN_DOMAIN: &str = "(unknown)";

/// One of Envoy's rate limit filters, with the entries that it has on some route.
#[derive(Default)]
pub struct Filter {
    pub domain: Arc<str>,
    pub rate_limits: Vec<RateLimitEntry>,
    /// The only action of an entry that Weir adds, which ends the request's leases.
    pub lease_action: Option<Action>,
    /// Where the filter keeps the metadata of Weir's answers, if not in the usual place.
    pub own_namespace: Option<String>,
    /// What the other filters may answer by themselves, before this one runs and after it.
    pub answered_before: Answers,
    pub answered_after: Answers,
}

/// The requests that a filter may answer by itself, in a way that a log does not trace to that filter.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Answers {
    #[default]
    None,
    /// These are the `OPTIONS` requests of CORS.
    Preflights,
    Any,
}

/// A `rateLimits` entry that is prepared to run on many requests.
pub struct RateLimitEntry {
    /// The name of the resource, route or virtual host that has the entry.
    pub owner: Arc<str>,
    /// The domain of its filter.
    pub domain: Arc<str>,
    pub written: ActionList,
    /// The actions as Envoy runs them, after any for a scope entry and a set marker. Each is paired
    /// with the key of the entry that it makes.
    pub actions: Vec<(Action, Bytes)>,
    /// The action that Weir adds to a late cost, which says whose reservation the cost is for.
    pub lease_action: Option<Action>,
    /// The name of an earlier filter that may add headers or metadata.
    pub added_to_by: Option<Arc<str>>,
    /// A header that the entry reads, and that its route changes before the access log is written.
    pub changed_header: Option<String>,
    /// The entry's index among those of all filters.
    pub index: usize,
}

/// What Envoy asks about one HTTP request. A call with no descriptor is not made.
#[derive(Clone, Debug, Default)]
pub struct Requests {
    /// These calls are made before the request is forwarded, in the order of the filters. After a
    /// denial the rest are not made.
    pub before: Vec<Request>,
    /// These calls are made when the response has ended, and Envoy ignores their answers.
    pub after: Vec<Request>,
}

impl Filter {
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

impl RateLimitEntry {
    /// `prefix` has the actions that run before those that are written.
    pub(super) fn new(
        owner: Arc<str>,
        domain: Arc<str>,
        prefix: Vec<Action>,
        written: ActionList,
    ) -> Self {
        let with_key = |action: Action| {
            let key = action.key().to_owned().into();
            (action, key)
        };
        let actions = prefix.into_iter().chain(written.actions.clone()).map(with_key).collect();
        Self {
            owner,
            domain,
            written,
            actions,
            lease_action: None,
            added_to_by: None,
            changed_header: None,
            index: 0,
        }
    }

    /// Returns the domain whose rules the descriptor meets, and the actions whose entries are matched
    /// against them.
    pub fn target<'p>(&self, policy: &'p Policy) -> Option<(&'p Domain, ActionList)> {
        let entry = |action: &Action| Entry::new(action.key(), action.fixed_value().unwrap_or(""));
        let entries: Vec<Entry> = self.actions.iter().map(|(action, _)| entry(action)).collect();
        let target = policy.target(self.domain.as_bytes(), &entries)?;
        let matched = &self.actions[entries.len() - target.entries.len()..];
        let actions = matched.iter().map(|(action, _)| action.clone()).collect();
        let domain = policy.domain(target.domain.name.as_bytes())?;
        Some((domain, ActionList { actions, is_set: target.is_set, ..self.written.clone() }))
    }

    /// Returns the rules that some request could reach through this entry.
    pub fn reach(&self, policy: &Policy) -> RuleSet {
        if &*self.domain == UNKNOWN_DOMAIN {
            let rules = policy.resources().iter().flat_map(|resource| resource.rules());
            return rules.map(Rule::address).collect();
        }
        self.target(policy).map(|(domain, list)| list.reach(domain)).unwrap_or_default()
    }
}

impl HttpRequest {
    /// Returns the calls that the `chosen` entries of these filters make for this request. `on_miss`
    /// is called with the action for each entry that is left out, and without one when a descriptor
    /// is left out for another reason.
    ///
    /// A lease's id comes from the request's metadata. Without one there, the calls are those of a
    /// request that took no lease.
    pub fn requests<'a>(
        &self,
        filters: impl IntoIterator<Item = &'a Filter>,
        chosen: impl Fn(&RateLimitEntry) -> bool,
        mut on_miss: impl FnMut(&'a RateLimitEntry, Option<&'a Action>, Miss<'a>),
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
                    requests.push(Request { descriptors, ..Request::new(&filter.domain, []) });
                }
            }
        }
        all
    }

    fn descriptor<'a>(
        &self,
        rate_limit: &'a RateLimitEntry,
        on_miss: &mut impl FnMut(&'a RateLimitEntry, Option<&'a Action>, Miss<'a>),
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
        let hits_addend = match self.cost(&rate_limit.written) {
            Ok(cost) => cost,
            Err(miss) => {
                on_miss(rate_limit, None, miss);
                return None;
            }
        };
        let limit = rate_limit.written.limit.as_ref().and_then(|source| self.limit(source));
        if let Some(value) = self.lease_id(rate_limit.lease_action.as_ref()) {
            entries.push(Entry { key: LEASE_KEY.into(), value });
        }
        Some(Descriptor { limit, hits_addend, ..Descriptor::new(entries) })
    }

    fn lease_id(&self, action: Option<&Action>) -> Option<Bytes> {
        self.value(action?).ok()
    }
}
