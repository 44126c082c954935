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
        self.path = Some(path.into());
        self.path_type = Some(kind);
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
    let entries = policy
        .resources()
        .iter()
        .filter(|resource| *resource.domain == *domain)
        .flat_map(|resource| &resource.actions);
    let mut all_includes = Vec::new();
    let mut all_excludes = Vec::new();
    for entry in entries.filter(|entry| entry.could_satisfy(rule)) {
        let (include, excludes) = of_entry(entry, rule, secrets);
        add_new(&mut all_includes, include);
        for exclude in excludes {
            add_new(&mut all_excludes, exclude);
        }
    }
    [all_includes, all_excludes]
}

fn add_new(all: &mut Vec<RequestMatcher>, matcher: RequestMatcher) {
    if matcher != RequestMatcher::default() && !all.contains(&matcher) {
        all.push(matcher);
    }
}

/// What one `rateLimits` entry includes, and what it excludes.
fn of_entry(
    entry: &ActionList,
    rule: &Rule,
    secrets: &Secrets,
) -> (RequestMatcher, Vec<RequestMatcher>) {
    let (mut include, mut excludes) = (RequestMatcher::default(), Vec::new());
    let mut required: Vec<&HeaderMatcher> = entry.only_when.iter().collect();
    for action in &entry.actions {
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
        let matcher = if header.invert { &mut exclude } else { &mut include };
        matcher.add(&header.name, &header.test);
        excludes.push(exclude);
    }
    (include, excludes)
}
