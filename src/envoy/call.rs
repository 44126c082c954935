//! The calls that Envoy makes for a policy, and the descriptors that it puts in them.

use bytes::Bytes;

use super::{HttpRequest, Miss};
use crate::policy::{
    Action, ActionList, Descriptor, Entry, GENERIC_KEY, Policy, Request, Resource, SCOPE_DOMAINS,
    SET_MARKER,
};

/// One filter's work. All resources on their default domains share one.
pub struct Call<'a> {
    pub domain: &'a str,
    pub lists: Vec<List<'a>>,
}

/// An action list, made ready to run on many requests.
pub struct List<'a> {
    pub resource: &'a Resource,
    pub written: &'a ActionList,
    /// As Envoy runs them: after the scope entry and the set marker. Each has its entry's key.
    pub actions: Vec<(Action, Bytes)>,
    /// Its place among the lists of all calls.
    pub place: usize,
}

/// What Envoy asks about one HTTP request. A call with no descriptor is not made.
#[derive(Debug, Default)]
pub struct Requests {
    /// In the order of the filters. A denial keeps the request from those that follow.
    pub before: Vec<Request>,
    /// Sent when the response has ended. Their answers are thrown away.
    pub after: Vec<Request>,
}

pub fn calls(policy: &Policy) -> Vec<Call<'_>> {
    let mut calls: Vec<Call<'_>> = Vec::new();
    for resource in policy.resources().iter().filter(|resource| !resource.actions.is_empty()) {
        let domain = if resource.scoped { SCOPE_DOMAINS[0] } else { &resource.domain };
        let lists = resource.actions.iter().map(|list| List::new(resource, list));
        match calls.iter_mut().find(|call| call.domain == domain) {
            Some(call) => call.lists.extend(lists),
            None => calls.push(Call { domain, lists: lists.collect() }),
        }
    }
    let lists = calls.iter_mut().flat_map(|call| &mut call.lists);
    lists.enumerate().for_each(|(place, list)| list.place = place);
    calls
}

impl Call<'_> {
    /// Envoy takes costs only from lists in the filter itself, and then ignores the route's.
    pub fn has_costs(&self) -> bool {
        self.lists.iter().any(|list| list.written.cost.is_some() || list.written.on_stream_done)
    }
}

impl<'a> List<'a> {
    fn new(resource: &'a Resource, written: &'a ActionList) -> Self {
        let (key, value) = (GENERIC_KEY.to_owned(), resource.domain.to_string());
        let scope = match written.only_when.clone() {
            headers if headers.is_empty() => Action::GenericKey { key, value },
            headers => Action::HeaderValueMatch { key, value, expect: true, headers },
        };
        let marker = Action::GenericKey { key: GENERIC_KEY.into(), value: SET_MARKER.into() };
        let lead = [resource.scoped.then_some(scope), written.is_set.then_some(marker)];
        let actions = lead.into_iter().flatten().chain(written.actions.iter().cloned());
        let with_key = |action: Action| {
            let key = action.key().to_owned().into();
            (action, key)
        };
        Self { resource, written, actions: actions.map(with_key).collect(), place: 0 }
    }
}

impl HttpRequest {
    /// `missed` hears of each entry that is left out, with its action, and of each descriptor.
    pub fn requests<'a>(
        &self,
        calls: &'a [Call<'a>],
        missed: impl FnMut(&'a List<'a>, Option<&'a Action>, Miss<'a>),
    ) -> Requests {
        self.requests_of(calls, |_| true, missed)
    }

    /// The same, as if there were only the lists that are `chosen`.
    pub fn requests_of<'a>(
        &self,
        calls: &'a [Call<'a>],
        chosen: impl Fn(&List<'a>) -> bool,
        mut missed: impl FnMut(&'a List<'a>, Option<&'a Action>, Miss<'a>),
    ) -> Requests {
        let mut all = Requests::default();
        for call in calls {
            for (is_late, requests) in [(false, &mut all.before), (true, &mut all.after)] {
                let lists = call
                    .lists
                    .iter()
                    .filter(|list| list.written.on_stream_done == is_late && chosen(list));
                let descriptors: Vec<_> =
                    lists.filter_map(|list| self.descriptor(list, &mut missed)).collect();
                if !descriptors.is_empty() {
                    // Most have one call, and a replay holds very many of them.
                    requests.reserve_exact(1);
                    requests.push(Request { descriptors, ..Request::new(call.domain, []) });
                }
            }
        }
        all
    }

    fn descriptor<'a>(
        &self,
        list: &'a List<'a>,
        missed: &mut impl FnMut(&'a List<'a>, Option<&'a Action>, Miss<'a>),
    ) -> Option<Descriptor> {
        if let Some(doubt) = &list.written.doubt {
            missed(list, None, Miss::Doubt(doubt));
            return None;
        }
        let mut entries = Vec::with_capacity(list.actions.len());
        for (action, key) in &list.actions {
            match self.value(action) {
                Ok(value) => entries.push(Entry { key: key.clone(), value }),
                Err(miss) => {
                    missed(list, Some(action), miss);
                    if !action.is_optional() {
                        return None;
                    }
                }
            }
        }
        let hits_addend = self.cost(list.written).map_err(|miss| missed(list, None, miss)).ok()?;
        let limit = list.written.limit.as_ref().and_then(|key| self.limit(key));
        (!entries.is_empty()).then(|| Descriptor {
            entries,
            limit,
            hits_addend,
            ..Descriptor::default()
        })
    }
}
