//! What Envoy does to turn an HTTP request into descriptors.

use std::ops::Range;

use super::{Origin, Pattern};

/// Makes one descriptor, with an entry for each action. If an action has nothing to give, the
/// whole descriptor is left out.
#[derive(Clone, Debug, Default)]
pub struct ActionList {
    pub actions: Vec<Action>,
    /// In a set, a header that is absent is left out and the rest is still sent.
    pub is_set: bool,
    /// Conditions on the request that add no entry. They ride on the scope entry, so only a
    /// scoped resource has them.
    pub only_when: Vec<HeaderMatcher>,
    /// Where Envoy finds a limit override.
    pub limit: Option<MetadataKey>,
    pub origin: Origin,
}

#[derive(Clone, Debug)]
pub enum Action {
    SourceCluster,
    DestinationCluster,
    RemoteAddress,
    Header {
        name: String,
        key: String,
        skip_if_absent: bool,
    },
    GenericKey {
        key: String,
        value: String,
    },
    /// Gives its entry when all of `headers` match, or with `expect` false when they do not.
    HeaderValueMatch {
        key: String,
        value: String,
        expect: bool,
        headers: Vec<HeaderMatcher>,
    },
    Metadata {
        key: String,
        source: MetadataSource,
        from: MetadataKey,
        default: Option<String>,
    },
    /// An action that Weir does not know, by its name.
    Unknown(String),
}

#[derive(Clone, Debug)]
pub struct HeaderMatcher {
    /// In lower case.
    pub name: String,
    pub test: HeaderTest,
    pub invert: bool,
}

#[derive(Clone, Debug)]
pub enum HeaderTest {
    Exact(String),
    Regex(Pattern),
    Range(Range<i64>),
    Present(bool),
    Prefix(String),
    Suffix(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetadataSource {
    Dynamic,
    RouteEntry,
}

/// A place in Envoy's metadata: a filter's namespace, and a path into its struct.
#[derive(Clone, Debug)]
pub struct MetadataKey {
    pub namespace: String,
    pub path: Vec<String>,
}
