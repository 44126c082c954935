//! Tests a request's headers, query parameters and cookies, for actions and routes alike.

use std::borrow::Cow;

use super::{HttpRequest, path};
use crate::policy::{HeaderMatcher, HeaderTest};

impl HttpRequest {
    /// A header that is repeated matches if any one of its values does.
    pub(super) fn matches(&self, matcher: &HeaderMatcher) -> bool {
        let mut values = self.values(&matcher.name);
        let holds = match (&matcher.test, values.clone().next()) {
            (_, Some(_)) => values.any(|value| passes(matcher, value)),
            _ if matcher.is_empty_if_absent => passes(matcher, ""),
            (HeaderTest::Present(wanted), None) => !wanted,
            // An absent header fails every test of its value, inverted or not.
            (_, None) => return false,
        };
        holds != matcher.invert
    }

    /// A route tests a parameter as it was sent.
    pub(super) fn matches_parameter(&self, matcher: &HeaderMatcher) -> bool {
        let found = path::parameters(self.header(":path")).find(|(name, _)| *name == matcher.name);
        passes_if_present(matcher, found.map(|(_, value)| value))
    }

    /// An action tests a parameter after decoding it.
    pub(super) fn matches_decoded_parameter(&self, matcher: &HeaderMatcher) -> bool {
        let value = path::parameter(self.header(":path"), &matcher.name);
        passes_if_present(matcher, value.as_deref().map(String::from_utf8_lossy).as_deref())
    }

    pub(super) fn matches_cookie(&self, matcher: &HeaderMatcher) -> bool {
        let cookies = self.values("cookie").flat_map(|header| header.split(';'));
        let mut pairs = cookies.filter_map(|cookie| cookie.trim_start_matches(' ').split_once('='));
        let value = pairs.find(|(name, _)| *name == matcher.name).map(|(_, value)| {
            value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value)
        });
        passes_if_present(matcher, value) != matcher.invert
    }
}

fn passes_if_present(matcher: &HeaderMatcher, value: Option<&str>) -> bool {
    match value {
        Some(value) => passes(matcher, value),
        None => matches!(matcher.test, HeaderTest::Present(false)),
    }
}

fn passes(matcher: &HeaderMatcher, value: &str) -> bool {
    let fold = |text| fold_case(text, matcher.ignore_case);
    match &matcher.test {
        HeaderTest::Present(wanted) => *wanted,
        HeaderTest::Exact(text) => fold(value) == fold(text),
        HeaderTest::Prefix(text) => fold(value).starts_with(&*fold(text)),
        HeaderTest::Suffix(text) => fold(value).ends_with(&*fold(text)),
        HeaderTest::Contains(text) => fold(value).contains(&*fold(text)),
        HeaderTest::Regex(pattern) => pattern.matches(value.as_bytes()),
        HeaderTest::Range(range) => value.parse().is_ok_and(|number| range.contains(&number)),
        HeaderTest::Endpoint(endpoint) => endpoint.matches(value),
    }
}

pub(super) fn fold_case(text: &str, ignore_case: bool) -> Cow<'_, str> {
    let has_capitals = || text.bytes().any(|byte| byte.is_ascii_uppercase());
    if ignore_case && has_capitals() { text.to_ascii_lowercase().into() } else { text.into() }
}
