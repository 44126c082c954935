//! The facts about a request that actions and routes read, and that an access log may hold.

use std::fmt;
use std::str::FromStr;

use super::manager::EXTERNAL_ADDRESS;
use crate::policy::{Action, ActionList, CostSource, LimitSource, MetadataSource};

/// One fact about a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    Time,
    /// The request's duration, in milliseconds.
    Duration,
    Address,
    /// The value that any `hitsAddend` format would give.
    Cost,
    /// The query, where a log has it apart from the path.
    Query,
    /// The names of request and response headers are in lower case.
    Header(String),
    ResponseHeader(String),
    /// A namespace and the keys inside it, joined by colons.
    Metadata(String),
    RouteMetadata(String),
    SourceCluster,
    DestinationCluster,
    /// The status, Envoy's response flags and the upstream's address say whether Envoy answered itself.
    Status,
    Flags,
    Upstream,
    /// The address that the client connected to, which tells the listener.
    LocalAddress,
}

/// The inputs that have no name of their own, as `--field` spells them.
const SPELLINGS: [(&str, Input); 11] = [
    ("time", Input::Time),
    ("duration", Input::Duration),
    ("address", Input::Address),
    ("cost", Input::Cost),
    ("query", Input::Query),
    ("source-cluster", Input::SourceCluster),
    ("destination-cluster", Input::DestinationCluster),
    ("status", Input::Status),
    ("flags", Input::Flags),
    ("upstream", Input::Upstream),
    ("local-address", Input::LocalAddress),
];

impl Input {
    pub fn header(name: &str) -> Self {
        match name.to_ascii_lowercase() {
            name if name == "host" => Self::Header(":authority".into()),
            name => Self::Header(name),
        }
    }

    pub fn read_by(action: &Action) -> Vec<Self> {
        let header =
            |name: &str| if name == EXTERNAL_ADDRESS { Self::Address } else { Self::header(name) };
        match action {
            Action::SourceCluster => vec![Self::SourceCluster],
            Action::DestinationCluster => vec![Self::DestinationCluster],
            Action::RemoteAddress
            | Action::MaskedRemoteAddress { .. }
            | Action::AddressMatch { .. } => vec![Self::Address],
            Action::QueryParameter { .. } | Action::ParameterMatch { .. } => vec![header(":path")],
            Action::Header { name, .. } => vec![header(name)],
            Action::HeaderValueMatch { headers, .. } => {
                headers.iter().map(|matcher| header(&matcher.name)).collect()
            }
            Action::Metadata { source: MetadataSource::Dynamic, from, .. } => {
                vec![Self::Metadata(from.to_string())]
            }
            Action::Metadata { from, .. } => vec![Self::RouteMetadata(from.to_string())],
            Action::GenericKey { .. } | Action::Cel { .. } | Action::Unknown(_) => Vec::new(),
        }
    }

    pub fn of_cost(source: &CostSource) -> Self {
        match source {
            CostSource::RequestHeader(names) => Self::header(&names[0]),
            CostSource::ResponseHeader(names) => Self::ResponseHeader(names[0].clone()),
            CostSource::Metadata(path) => Self::Metadata(path.clone()),
            CostSource::Other => Self::Cost,
        }
    }

    /// Returns what the entry reads for its limit override, if it reads anything.
    pub fn of_limit(rate_limit: &ActionList) -> Option<Self> {
        match rate_limit.limit.as_ref()? {
            LimitSource::Metadata(key) => Some(Self::Metadata(key.to_string())),
            LimitSource::Fixed(_) => None,
        }
    }

    /// Returns the input's name as `--field` takes it.
    pub fn spelling(&self) -> String {
        match self {
            Self::Header(name) => format!("header:{name}"),
            Self::ResponseHeader(name) => format!("response-header:{name}"),
            Self::Metadata(path) => format!("metadata:{path}"),
            Self::RouteMetadata(path) => format!("route-metadata:{path}"),
            _ => SPELLINGS.iter().find(|(_, input)| input == self).map_or("", |one| one.0).into(),
        }
    }

    /// Returns what Envoy's log format needs for an input that a rule may depend on.
    pub fn substitution(&self) -> Option<String> {
        Some(match self {
            Self::Address => "%DOWNSTREAM_REMOTE_ADDRESS%".into(),
            Self::Duration => "%DURATION%".into(),
            Self::Header(name) => format!("%REQ({name})%"),
            Self::ResponseHeader(name) => format!("%RESP({name})%"),
            Self::Metadata(path) => format!("%DYNAMIC_METADATA({path})%"),
            Self::RouteMetadata(path) => format!("%METADATA(ROUTE:{path})%"),
            _ => return None,
        })
    }
}

impl FromStr for Input {
    type Err = ();

    fn from_str(spelling: &str) -> Result<Self, ()> {
        Ok(match spelling.split_once(':').unwrap_or((spelling, "")) {
            ("method", "") => Self::header(":method"),
            ("path", "") => Self::header(":path"),
            (word, "") => SPELLINGS.into_iter().find(|(name, _)| *name == word).ok_or(())?.1,
            ("header", name) => Self::header(name),
            ("response-header", name) => Self::ResponseHeader(name.to_ascii_lowercase()),
            ("metadata", path) => Self::Metadata(path.into()),
            ("route-metadata", path) => Self::RouteMetadata(path.into()),
            _ => return Err(()),
        })
    }
}

impl fmt::Display for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address => f.write_str("the client's address"),
            Self::Duration => f.write_str("the duration, which says when a lease ends"),
            Self::Header(name) => write!(f, "the header {name}"),
            Self::ResponseHeader(name) => write!(f, "the response header {name}"),
            Self::Metadata(path) | Self::RouteMetadata(path) => write!(f, "the metadata {path}"),
            _ => write!(f, "the {}", self.spelling().replace('-', " ")),
        }
    }
}
