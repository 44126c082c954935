//! What Envoy does to turn an HTTP request into descriptors.

use std::fmt;
use std::ops::Range;

use crate::policy::{Origin, Pattern};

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
    /// The descriptor is sent when the response has ended, and the answer is thrown away.
    pub on_stream_done: bool,
    /// The cost is a language model's tokens, which the gateway reports after the response.
    pub counts_tokens: bool,
    pub cost: Option<HitsAddend>,
    /// Why Weir would have to guess what the list means, if it would.
    pub doubt: Option<String>,
    pub origin: Origin,
}

/// What a descriptor costs, in place of one.
#[derive(Clone, Debug)]
pub enum HitsAddend {
    Number(u64),
    Format(CostFormat),
}

/// One of Envoy's substitutions, such as `%RESP(x-tokens)%`.
#[derive(Clone, Debug)]
pub struct CostFormat {
    pub text: String,
    pub source: CostSource,
    /// Whether it has no value until the upstream has answered.
    pub needs_response: bool,
}

/// Where Envoy finds a cost.
#[derive(Clone, Debug)]
pub enum CostSource {
    /// The first of these headers that is present. There is at least one, in lower case.
    RequestHeader(Vec<String>),
    ResponseHeader(Vec<String>),
    /// A place in the dynamic metadata, with `:` between its steps.
    Metadata(String),
    /// Only Envoy can work it out.
    Other,
}

impl HitsAddend {
    /// The most that Envoy takes.
    pub const MAX: u32 = 1_000_000_000;
}

#[derive(Clone, Debug)]
pub enum Action {
    SourceCluster,
    DestinationCluster,
    RemoteAddress,
    /// The client's range, by the length of its prefix.
    MaskedRemoteAddress {
        v4: u8,
        v6: u8,
    },
    QueryParameter {
        name: String,
        key: String,
        skip_if_absent: bool,
    },
    /// An expression that only agentgateway can work out.
    Cel {
        key: String,
    },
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
    /// An action that Weir does not know or cannot model, by its name.
    Unknown(String),
}

#[derive(Clone, Debug)]
pub struct HeaderMatcher {
    /// In lower case.
    pub name: String,
    pub test: HeaderTest,
    pub invert: bool,
    /// For the tests of plain text, in ASCII.
    pub ignore_case: bool,
}

#[derive(Clone, Debug)]
pub enum HeaderTest {
    Exact(String),
    Regex(Pattern),
    Range(Range<i64>),
    Present(bool),
    Prefix(String),
    Suffix(String),
    Contains(String),
    Endpoint(Endpoint),
}

/// A path, with or without a query after it. A segment in braces stands for any one segment.
#[derive(Clone, Debug)]
pub struct Endpoint(pub String);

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

impl Action {
    /// The key of the entry that it gives.
    pub fn key(&self) -> &str {
        match self {
            Self::SourceCluster => "source_cluster",
            Self::DestinationCluster => "destination_cluster",
            Self::RemoteAddress => "remote_address",
            Self::MaskedRemoteAddress { .. } => "masked_remote_address",
            Self::Header { key, .. }
            | Self::QueryParameter { key, .. }
            | Self::Cel { key }
            | Self::GenericKey { key, .. }
            | Self::HeaderValueMatch { key, .. }
            | Self::Metadata { key, .. }
            | Self::Unknown(key) => key,
        }
    }

    /// The entry's value, where it does not come from the request.
    pub fn fixed_value(&self) -> Option<&str> {
        match self {
            Self::GenericKey { value, .. } | Self::HeaderValueMatch { value, .. } => Some(value),
            _ => None,
        }
    }

    /// Whether the descriptor is still sent when this action gives no entry.
    pub fn is_optional(&self) -> bool {
        matches!(
            self,
            Self::Header { skip_if_absent: true, .. }
                | Self::QueryParameter { skip_if_absent: true, .. }
        )
    }
}

impl Endpoint {
    /// `None` for a segment that may be anything.
    pub fn segments(&self) -> impl Iterator<Item = Option<&str>> {
        self.0.split('/').map(|segment| {
            Some(segment).filter(|segment| !(segment.starts_with('{') && segment.ends_with('}')))
        })
    }

    pub fn matches(&self, target: &str) -> bool {
        let mut given = target.split('?').next().unwrap_or_default().split('/');
        self.segments().all(|wanted| {
            given.next().is_some_and(|segment| {
                wanted.map_or(!segment.is_empty(), |wanted| is_same_segment(wanted, segment))
            })
        }) && given.next().is_none()
    }
}

/// Clients write an escape's digits in either case, and Envoy leaves them so.
fn is_same_segment(wanted: &str, given: &str) -> bool {
    let in_escape = |at: usize| wanted.as_bytes()[at.saturating_sub(2)..at].contains(&b'%');
    wanted.eq_ignore_ascii_case(given)
        && wanted.bytes().zip(given.bytes()).enumerate().all(|(at, (a, b))| a == b || in_escape(at))
}

impl HeaderMatcher {
    pub fn new(name: &str, test: HeaderTest) -> Self {
        Self { name: name.into(), test, invert: false, ignore_case: false }
    }
}

/// The entries that it gives, with their values where those are fixed.
impl fmt::Display for ActionList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entry = |action: &Action| {
            action
                .fixed_value()
                .map_or(action.key().into(), |value| format!("{}={value}", action.key()))
        };
        f.write_str(&self.actions.iter().map(entry).collect::<Vec<_>>().join(", "))
    }
}

/// What the header must be.
impl fmt::Display for HeaderMatcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let but = if self.invert { "anything but " } else { "" };
        match &self.test {
            HeaderTest::Present(present) => {
                f.write_str(if *present == self.invert { "absent" } else { "present" })
            }
            HeaderTest::Exact(text) => write!(f, "{but}{text:?}"),
            HeaderTest::Prefix(text) => write!(f, "{but}text that starts with {text:?}"),
            HeaderTest::Suffix(text) => write!(f, "{but}text that ends with {text:?}"),
            HeaderTest::Contains(text) => write!(f, "{but}text that contains {text:?}"),
            HeaderTest::Regex(pattern) => write!(f, "{but}a match for `{}`", pattern.source()),
            HeaderTest::Range(range) => {
                write!(f, "{but}a number from {} to below {}", range.start, range.end)
            }
            HeaderTest::Endpoint(endpoint) => write!(f, "{but}the endpoint {}", endpoint.0),
        }?;
        f.write_str(if self.ignore_case { ", in any case" } else { "" })
    }
}

impl fmt::Display for MetadataKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.namespace, self.path.join(":"))
    }
}
