//! One route, and whether a request matches it.

use std::sync::OnceLock;

use serde_json::Value;

use super::Doubt;
use super::written::Limits;
use crate::envoy::{HttpRequest, path};
use crate::policy::{HeaderMatcher, Origin, Pattern};

/// By default, a route takes every request to some cluster.
#[derive(Default)]
pub struct Route {
    pub name: String,
    pub test: RouteTest,
    pub target: Target,
    pub limits: Limits,
    /// This is `include_vh_rate_limits`.
    pub includes_host_limits: bool,
    /// Its `filter_metadata`.
    pub metadata: Value,
    pub rewrites_host: bool,
    pub rewrites_path: bool,
    /// Why Weir cannot tell what the route sends.
    pub unmodelled: Option<String>,
    pub origin: Origin,
}

/// What a route does with a request. Envoy limits only those that it sends to a cluster.
#[derive(Default, PartialEq)]
pub enum Target {
    Cluster(String),
    /// The cluster is chosen by weight or by a header.
    #[default]
    SomeCluster,
    Redirect,
    DirectResponse,
}

/// A route's `match`.
#[derive(Default)]
pub struct RouteTest {
    pub path: PathTest,
    pub ignores_case: bool,
    pub headers: Vec<HeaderMatcher>,
    pub parameters: Vec<HeaderMatcher>,
    pub cookies: Vec<HeaderMatcher>,
    pub is_for_grpc: bool,
    /// Whether its `runtime_fraction` is 0.
    pub is_never: bool,
    /// The key whose value would replace the default of its `runtime_fraction`.
    pub runtime_key: Option<String>,
    /// The name of a further condition, which Weir cannot evaluate.
    pub unknown: Option<String>,
}

#[derive(Default)]
pub enum PathTest {
    #[default]
    Any,
    Prefix(String),
    Exact(String),
    /// The path is this, or starts with this and a slash.
    Segments(String),
    /// It is compiled when a request first needs it, since a dump may have thousands.
    Regex(String, OnceLock<Option<Pattern>>),
    Connect,
}

impl Route {
    pub fn forwards(&self) -> bool {
        matches!(self.target, Target::Cluster(_) | Target::SomeCluster)
    }

    /// The error says why Weir cannot tell. `knows` says whether a header would be there if it was sent.
    pub(super) fn matches(
        &self,
        request: &HttpRequest,
        knows: &dyn Fn(&str) -> bool,
    ) -> Result<bool, Doubt<'_>> {
        let test = &self.test;
        if test.is_never {
            return Ok(false);
        }
        let is_on_path = test.matches_path(request);
        if is_on_path == Some(false)
            || !test.parameters.iter().all(|matcher| request.matches_parameter(matcher))
        {
            return Ok(false);
        }
        let mut doubt =
            (is_on_path.is_none() || test.unknown.is_some()).then_some(Doubt::Route(self));
        for matcher in &test.headers {
            if !knows(&matcher.name) {
                doubt = Some(Doubt::Header(&matcher.name));
            } else if !request.matches(matcher) {
                return Ok(false);
            }
        }
        if !test.cookies.is_empty() && !knows("cookie") {
            doubt = Some(Doubt::Header("cookie"));
        } else if !test.cookies.iter().all(|matcher| request.matches_cookie(matcher)) {
            return Ok(false);
        }
        if test.is_for_grpc && !knows("content-type") {
            doubt = Some(Doubt::Header("content-type"));
        } else if test.is_for_grpc && !is_grpc(request.header("content-type")) {
            return Ok(false);
        }
        doubt.map_or(Ok(true), Err)
    }
}

impl RouteTest {
    /// Returns the text with which every path that it matches starts, in lower case.
    pub(super) fn prefix(&self) -> Vec<u8> {
        let mut prefix = match &self.path {
            PathTest::Prefix(text) | PathTest::Exact(text) | PathTest::Segments(text) => {
                text.as_bytes().to_vec()
            }
            PathTest::Regex(source, _) => Pattern::literal_prefix(source),
            PathTest::Any | PathTest::Connect => Vec::new(),
        };
        prefix.make_ascii_lowercase();
        prefix
    }

    pub(super) fn reads_path(&self) -> bool {
        let takes_all = match &self.path {
            PathTest::Any => true,
            PathTest::Prefix(text) => text.is_empty() || text == "/",
            _ => false,
        };
        !takes_all || !self.parameters.is_empty()
    }

    pub(super) fn header_names(&self) -> impl Iterator<Item = &str> {
        let others = [(!self.cookies.is_empty(), "cookie"), (self.is_for_grpc, "content-type")];
        let others = others.into_iter().filter_map(|(is_read, name)| is_read.then_some(name));
        self.headers.iter().map(|matcher| &*matcher.name).chain(others)
    }

    /// Returns `None` for a regex that Weir cannot compile.
    fn matches_path(&self, request: &HttpRequest) -> Option<bool> {
        if let PathTest::Any = self.path {
            return Some(true);
        }
        let (path, _) = path::split(request.header(":path"));
        let after = |prefix: &str| {
            let (start, rest) = path.split_at_checked(prefix.len())?;
            (start == prefix || self.ignores_case && start.eq_ignore_ascii_case(prefix))
                .then_some(rest)
        };
        let is_connect = request.header(":method") == "CONNECT";
        Some(match &self.path {
            PathTest::Connect => is_connect,
            // Such a request has no path.
            _ if is_connect => false,
            PathTest::Prefix(text) => after(text).is_some(),
            PathTest::Exact(text) => after(text) == Some(""),
            PathTest::Segments(text) => {
                after(text).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
            }
            PathTest::Regex(source, compiled) => {
                let pattern = compiled.get_or_init(|| Some(Pattern::regex(source).ok()?.0));
                pattern.as_ref()?.matches(path.as_bytes())
            }
            PathTest::Any => false,
        })
    }
}

fn is_grpc(content_type: &str) -> bool {
    let rest = content_type.strip_prefix("application/grpc");
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('+'))
}
