//! What Envoy does to turn an HTTP request into descriptors.

use std::fmt;
use std::ops::Range;

use ipnet::IpNet;

use crate::policy::{CallerLimit, LEASE_KEY, Origin, Pattern};

/// One `rateLimits` entry. It makes one descriptor, with an entry for each action. If an action has
/// no value, the whole descriptor is left out.
#[derive(Clone, Debug, Default)]
pub struct ActionList {
    pub actions: Vec<Action>,
    /// In a set, a header that is absent is left out and the rest is still sent.
    pub is_set: bool,
    /// These conditions on the request add no entry. They are attached to the scope entry, so only
    /// a scoped resource has them.
    pub only_when: Vec<HeaderMatcher>,
    pub limit: Option<LimitSource>,
    /// The descriptor is sent when the response has ended, and the answer is thrown away.
    pub on_stream_done: bool,
    /// The cost is a language model's tokens, which the gateway reports after the response.
    pub counts_tokens: bool,
    pub cost: Option<HitsAddend>,
    /// The reason that the entry is ambiguous, if Weir would have to guess what it means.
    pub ambiguity: Option<String>,
    pub origin: Origin,
}

/// Where Envoy finds a limit that overrides the rule's.
#[derive(Clone, Debug)]
pub enum LimitSource {
    Metadata(MetadataKey),
    Fixed(CallerLimit),
}

/// The cost of a descriptor, which replaces the default of 1.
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
    /// Whether the substitution has no value until the upstream has answered.
    pub needs_response: bool,
}

/// Where Envoy finds a cost.
#[derive(Clone, Debug)]
pub enum CostSource {
    /// The first of these headers that is present. There is at least one, in lower case.
    RequestHeader(Vec<String>),
    ResponseHeader(Vec<String>),
    /// A path in the dynamic metadata, with `:` between its keys.
    Metadata(String),
    /// Any other source, which only Envoy can evaluate.
    Other,
}

impl ActionList {
    /// Whether the entry asks before the response, with a cost of 0.
    pub fn is_check(&self) -> bool {
        !self.on_stream_done && matches!(self.cost, Some(HitsAddend::Number(0)))
    }

    pub fn has_lease_action(&self) -> bool {
        self.actions.iter().any(Action::is_lease)
    }

    /// Whether the entry gives a lease's id and nothing else, so that it is for no rule.
    pub fn only_returns_lease(&self) -> bool {
        self.actions.iter().all(Action::is_lease) && self.has_lease_action()
    }

    /// Says why the entry must not be given to Envoy, if it returns a lease's id too early.
    pub fn early_lease_problem(&self) -> Option<&'static str> {
        (self.has_lease_action() && !self.on_stream_done).then_some(
            "a `weir_lease` action needs `applyOnStreamDone`; a call with that entry reports the end of a request, so it turns limiting off",
        )
    }
}

impl HitsAddend {
    /// The largest cost that Envoy accepts.
    pub const MAX: u32 = 1_000_000_000;
}

/// One of Envoy's rate limit actions, each of which makes one descriptor entry.
#[derive(Clone, Debug)]
pub enum Action {
    SourceCluster,
    DestinationCluster,
    RemoteAddress,
    /// The client's subnet, with a prefix length for each address family.
    MaskedRemoteAddress {
        v4: u8,
        v6: u8,
    },
    QueryParameter {
        name: String,
        key: String,
        skip_if_absent: bool,
    },
    /// An expression, which only the gateway can work out.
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
    /// The action makes its entry when all of `headers` match or, if `expect` is false, when they
    /// do not.
    HeaderValueMatch {
        key: String,
        value: String,
        expect: bool,
        headers: Vec<HeaderMatcher>,
    },
    /// This is to query parameters what `HeaderValueMatch` is to headers.
    ParameterMatch {
        key: String,
        value: String,
        expect: bool,
        parameters: Vec<HeaderMatcher>,
    },
    /// The action makes its entry when the client is in one of `ranges` or, with `invert`, in none.
    AddressMatch {
        key: String,
        /// Without a value, the entry has the client's address.
        value: Option<String>,
        ranges: Vec<IpNet>,
        invert: bool,
    },
    Metadata {
        key: String,
        source: MetadataSource,
        from: MetadataKey,
        default: Option<String>,
        skip_if_absent: bool,
    },
    /// An action that Weir does not know or cannot model, by its name.
    Unknown(String),
}

/// A condition on one request header, or on a query parameter or a cookie.
#[derive(Clone, Debug)]
pub struct HeaderMatcher {
    /// A header's name is in lower case.
    pub name: String,
    pub test: HeaderTest,
    pub invert: bool,
    /// Whether the tests of plain text ignore ASCII case.
    pub ignore_case: bool,
    /// Whether an absent header is tested as an empty one.
    pub is_empty_if_absent: bool,
}

/// What a [`HeaderMatcher`] requires of the header's value.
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

/// Which of Envoy's two kinds of metadata an action reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetadataSource {
    Dynamic,
    RouteEntry,
}

/// A location in Envoy's metadata: a filter's namespace, and a path into its struct.
#[derive(Clone, Debug, PartialEq)]
pub struct MetadataKey {
    pub namespace: String,
    pub path: Vec<String>,
}

impl Action {
    /// The value with which Envoy's `remote_address_match` gives the client's address.
    pub const CLIENT_ADDRESS: &str = "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%";

    /// Returns the key of the entry that the action makes.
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
            | Self::ParameterMatch { key, .. }
            | Self::AddressMatch { key, .. }
            | Self::Metadata { key, .. }
            | Self::Unknown(key) => key,
        }
    }

    /// Returns the entry's value, unless the value comes from the request.
    pub fn fixed_value(&self) -> Option<&str> {
        match self {
            Self::GenericKey { value, .. }
            | Self::HeaderValueMatch { value, .. }
            | Self::ParameterMatch { value, .. } => Some(value),
            Self::AddressMatch { value, .. } => value.as_deref(),
            _ => None,
        }
    }

    /// Whether the entry returns a lease's id, which is not matched against rules.
    pub fn is_lease(&self) -> bool {
        self.key() == LEASE_KEY
    }

    /// Whether the descriptor is still sent when this action gives no entry.
    pub fn is_optional(&self) -> bool {
        matches!(
            self,
            Self::Header { skip_if_absent: true, .. }
                | Self::QueryParameter { skip_if_absent: true, .. }
                | Self::Metadata { skip_if_absent: true, .. }
        )
    }
}

impl Endpoint {
    /// Returns the path's segments, with `None` for each that may be anything.
    pub fn segments(&self) -> impl Iterator<Item = Option<&str>> {
        self.0.split('/').map(|segment| {
            let is_wildcard = segment.starts_with('{') && segment.ends_with('}');
            if is_wildcard { None } else { Some(segment) }
        })
    }

    pub fn matches(&self, target: &str) -> bool {
        let mut given = target.split('?').next().unwrap_or_default().split('/');
        for wanted in self.segments() {
            let Some(segment) = given.next() else { return false };
            let is_match = match wanted {
                Some(wanted) => is_same_segment(wanted, segment),
                None => !segment.is_empty(),
            };
            if !is_match {
                return false;
            }
        }
        given.next().is_none()
    }
}

/// Clients write the digits of a percent escape in either case, and Envoy does not normalize them.
fn is_same_segment(wanted: &str, given: &str) -> bool {
    let in_escape = |at: usize| wanted.as_bytes()[at.saturating_sub(2)..at].contains(&b'%');
    wanted.eq_ignore_ascii_case(given)
        && wanted.bytes().zip(given.bytes()).enumerate().all(|(at, (a, b))| a == b || in_escape(at))
}

impl HeaderMatcher {
    pub fn new(name: &str, test: HeaderTest) -> Self {
        Self {
            name: name.into(),
            test,
            invert: false,
            ignore_case: false,
            is_empty_if_absent: false,
        }
    }
}

/// Lists the keys of the entries, with their values where those are fixed.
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

/// Describes what the header must be.
impl fmt::Display for HeaderMatcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let negation = if self.invert { "anything but " } else { "" };
        match &self.test {
            HeaderTest::Present(present) => {
                f.write_str(if *present == self.invert { "absent" } else { "present" })
            }
            HeaderTest::Exact(text) => write!(f, "{negation}{text:?}"),
            HeaderTest::Prefix(text) => write!(f, "{negation}text that starts with {text:?}"),
            HeaderTest::Suffix(text) => write!(f, "{negation}text that ends with {text:?}"),
            HeaderTest::Contains(text) => write!(f, "{negation}text that contains {text:?}"),
            HeaderTest::Regex(pattern) => write!(f, "{negation}a match for `{}`", pattern.source()),
            HeaderTest::Range(range) => {
                write!(f, "{negation}a number from {} to below {}", range.start, range.end)
            }
            HeaderTest::Endpoint(endpoint) => write!(f, "{negation}the endpoint {}", endpoint.0),
        }?;
        f.write_str(if self.ignore_case { ", in any case" } else { "" })
    }
}

impl fmt::Display for MetadataKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.namespace, self.path.join(":"))
    }
}
