//! Which requests a rule is for, as far as its actions on `:path` and `:method` say.

use serde::Serialize;

use crate::policy::{
    Action, ActionList, HeaderMatcher, HeaderTest, Policy, Rule, Secrets, ValueTest,
};

const METHODS: [&str; 9] =
    ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH"];

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RequestMatcher {
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_type: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    method: Option<String>,
}

impl RequestMatcher {
    /// Takes in a test, and says whether the event's schema can express it.
    fn add(&mut self, header: &str, test: &HeaderTest) -> bool {
        let (path, kind) = match (header, test) {
            (":method", HeaderTest::Exact(method)) if METHODS.contains(&&**method) => {
                self.method = Some(method.clone());
                return true;
            }
            (":path", HeaderTest::Exact(path)) => (&**path, "EXACT"),
            (":path", HeaderTest::Prefix(path)) => (&**path, "PREFIX"),
            (":path", HeaderTest::Endpoint(endpoint)) => endpoint
                .0
                .split_once('{')
                .map_or((&*endpoint.0, "EXACT"), |(start, _)| (start, "PREFIX")),
            _ => return false,
        };
        (self.path, self.path_type) = (Some(path.into()), Some(kind));
        true
    }
}

/// What the rule includes, and what it excludes.
pub fn of(
    policy: &Policy,
    domain: &str,
    rule: &Rule,
    secrets: &Secrets,
) -> [Vec<RequestMatcher>; 2] {
    let lists = policy
        .resources()
        .iter()
        .filter(|resource| *resource.domain == *domain)
        .flat_map(|resource| &resource.actions);
    let mut all = [Vec::new(), Vec::new()];
    for list in lists.filter(|list| list.could_satisfy(rule)) {
        let (include, excludes) = of_list(list, rule, secrets);
        for (side, matcher) in
            [(0, include)].into_iter().chain(excludes.into_iter().map(|matcher| (1, matcher)))
        {
            if matcher != RequestMatcher::default() && !all[side].contains(&matcher) {
                all[side].push(matcher);
            }
        }
    }
    all
}

fn of_list(
    list: &ActionList,
    rule: &Rule,
    secrets: &Secrets,
) -> (RequestMatcher, Vec<RequestMatcher>) {
    let (mut include, mut excludes) = (RequestMatcher::default(), Vec::new());
    let mut required: Vec<&HeaderMatcher> = list.only_when.iter().collect();
    for action in &list.actions {
        match action {
            Action::HeaderValueMatch { expect: true, headers, .. } => required.extend(headers),
            Action::HeaderValueMatch { headers, .. } => {
                // Leaving out one of its conditions would claim to exclude more than it does.
                let mut exclude = RequestMatcher::default();
                if headers.iter().all(|header| {
                    !header.invert && !header.ignore_case && exclude.add(&header.name, &header.test)
                }) {
                    excludes.push(exclude);
                }
            }
            Action::Header { name, key, .. } => {
                if let Some(ValueTest::Exact(value)) =
                    rule.steps.iter().find(|step| *step.key == **key).map(|step| &step.test)
                    && !secrets.masks(key, value)
                {
                    include.add(name, &HeaderTest::Exact(value.to_string()));
                }
            }
            _ => {}
        }
    }
    // The schema has no way to say that case does not matter.
    for header in required.into_iter().filter(|header| !header.ignore_case) {
        let mut exclude = RequestMatcher::default();
        if header.invert { &mut exclude } else { &mut include }.add(&header.name, &header.test);
        excludes.push(exclude);
    }
    (include, excludes)
}
