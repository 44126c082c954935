//! Finds limits on a path that a client gets round by adding a query, since `:path` includes it.

use hashbrown::{HashMap, HashSet};

use crate::policy::{
    Action, ActionList, HeaderMatcher, HeaderTest, Policy, Resource, Rule, RuleSet, Secrets, Step,
    ValueTest,
};

const PATH: &str = ":path";
const QUERY: &str = "?x=1";
const ANY_QUERY: &str = r"(\?.*)?";
const MAX_NOTES: usize = 50;
/// This bound keeps the time to load many patterns linear.
const MAX_COMPARED: usize = 100;

/// A test that a path passes without a query and fails with one.
struct Escape {
    path: String,
    /// The same test as a regex, unless it is a pattern already.
    regex: Option<String>,
}

/// Gives a note for each such test that leads to a limit.
pub fn query_escapes(policy: &Policy, secrets: &Secrets) -> Vec<String> {
    let mut notes = Vec::new();
    check_header_matchers(policy, secrets, &mut notes);
    check_rules(policy, secrets, &mut notes);
    notes
}

fn check_header_matchers(policy: &Policy, secrets: &Secrets, notes: &mut Vec<String>) {
    let mut limited: Option<RuleSet> = None;
    for (resource, domain) in policy.with_domains() {
        // A prefix such as `/login?` shows that the author has thought of queries.
        let handled: HashSet<&str> = (resource.actions.iter().flat_map(required_path_matchers))
            .filter_map(|matcher| match &matcher.test {
                HeaderTest::Prefix(prefix) => prefix.strip_suffix('?'),
                _ => None,
            })
            .collect();
        for rate_limit in
            resource.actions.iter().filter(|rate_limit| !rate_limit.has_unknown_action())
        {
            let mut escapes = required_path_matchers(rate_limit).filter_map(escape_from_matcher);
            let Some(escape) = escapes.find(|escape| !handled.contains(&*escape.path)) else {
                continue;
            };
            let limited = limited.get_or_insert_with(|| {
                let rules = policy.resources().iter().flat_map(|resource| resource.rules());
                rules.filter(|rule| rule.limit.is_some()).map(Rule::address).collect()
            });
            if notes.len() == MAX_NOTES {
                return;
            }
            if rate_limit.limit.is_some() || !rate_limit.reach(domain).is_disjoint(limited) {
                let cause = escape.describe("regexMatch", secrets.masks(PATH, &escape.path));
                notes.push(format!("{}: {}: {cause}", rate_limit.origin, resource.name));
            }
        }
    }
}

/// Returns the tests of `:path` that a request must pass for the `rateLimits` entry to send
/// anything. Failing one of the other tests puts a request under the limit, so nobody gains by
/// that.
fn required_path_matchers(rate_limit: &ActionList) -> impl Iterator<Item = &HeaderMatcher> {
    rate_limit.actions.iter().flat_map(|action| {
        let (headers, expect) = match action {
            Action::HeaderValueMatch { headers, expect, .. } => (&headers[..], *expect),
            _ => (&[][..], true),
        };
        headers.iter().filter(move |matcher| matcher.name == PATH && matcher.invert != expect)
    })
}

fn escape_from_matcher(matcher: &HeaderMatcher) -> Option<Escape> {
    let flags = if matcher.ignore_case { "(?i)" } else { "" };
    let (path, regex) = match &matcher.test {
        HeaderTest::Exact(path) => (path.clone(), Some(format!("{flags}{}", regex::escape(path)))),
        HeaderTest::Suffix(end) => {
            (format!("/a{end}"), Some(format!("{flags}.*{}", regex::escape(end))))
        }
        HeaderTest::Regex(pattern) => {
            let path = pattern.example()?;
            if pattern.matches(with_query(&path).as_bytes()) {
                return None;
            }
            (path, None)
        }
        _ => return None,
    };
    (!path.contains('?')).then_some(Escape { path, regex })
}

fn check_rules(policy: &Policy, secrets: &Secrets, notes: &mut Vec<String>) {
    // One resource may supply the actions for another of its domain.
    let mut reached: HashMap<(&str, &str), RuleSet> = HashMap::new();
    for (resource, domain) in policy.with_domains() {
        for rate_limit in
            resource.actions.iter().filter(|rate_limit| !rate_limit.has_unknown_action())
        {
            for action in &rate_limit.actions {
                if let Action::Header { name, key, .. } = action
                    && name == PATH
                {
                    reached
                        .entry((&resource.domain, key))
                        .or_default()
                        .extend(rate_limit.reach(domain));
                }
            }
        }
    }
    if reached.is_empty() {
        return;
    }
    for resource in policy.resources() {
        let steps = steps_on_path(resource, &reached);
        let patterns = steps.iter().map(|(_, step)| &step.test);
        let patterns: Vec<&ValueTest> = patterns
            .filter(|test| matches!(test, ValueTest::Pattern { .. }))
            .take(MAX_COMPARED)
            .collect();
        for (rule, step) in steps {
            if notes.len() == MAX_NOTES {
                return;
            }
            let Some(escape) = escape_from_value(&step.test) else { continue };
            // A rule for `/login?*` shows that the author has thought of queries.
            let (plain, queried) = (escape.path.as_bytes(), with_query(&escape.path));
            if patterns.iter().any(|test| test.matches(queried.as_bytes()) && !test.matches(plain))
            {
                continue;
            }
            let cause = escape.describe("valueRegex", secrets.masks(&step.key, &escape.path));
            notes.push(format!(
                "{}: {}: {cause}, with `shareThreshold: true` so that all that it matches share one counter",
                rule.origin, resource.name
            ));
        }
    }
}

/// Returns each distinct test that the resource's limits make of an entry that holds `:path`, with
/// the first rule that has it.
fn steps_on_path<'a>(
    resource: &'a Resource,
    reached: &HashMap<(&str, &str), RuleSet>,
) -> Vec<(&'a Rule, &'a Step)> {
    let (mut steps, mut seen) = (Vec::new(), HashSet::new());
    for rule in resource.rules().filter(|rule| rule.limit.is_some()) {
        for step in &rule.steps {
            let rules = reached.get(&(&*resource.domain, &*step.key));
            if rules.is_some_and(|rules| rules.contains(&rule.address()))
                && seen.insert((&step.key, step.test.text()))
            {
                steps.push((rule, step));
            }
        }
    }
    steps
}

fn escape_from_value(test: &ValueTest) -> Option<Escape> {
    let (path, regex) = match test {
        ValueTest::Exact(path) => (path.to_string(), Some(regex::escape(path))),
        ValueTest::Pattern { pattern, .. } => (pattern.example()?, None),
        ValueTest::Any | ValueTest::Ranges { .. } => return None,
    };
    let escapes = !path.contains('?') && !test.matches(with_query(&path).as_bytes());
    escapes.then_some(Escape { path, regex })
}

fn with_query(path: &str) -> String {
    format!("{path}{QUERY}")
}

impl Escape {
    /// `field` is where a regex goes in this part of the config.
    fn describe(&self, field: &str, is_secret: bool) -> String {
        let request = if is_secret {
            "a request with a query".to_owned()
        } else {
            format!("`{}`", with_query(&self.path))
        };
        let fix = match self.regex.as_ref().filter(|_| !is_secret) {
            Some(regex) => format!("`{field}: '{}{ANY_QUERY}'`", regex.replace('\'', "''")),
            None => format!("a `{field}` that ends with `{ANY_QUERY}`"),
        };
        format!(
            "`:path` includes the query, so {request} escapes this limit; match with {fix} instead"
        )
    }
}
