//! Says why a descriptor is not sent. The words are made only on demand, since a replay meets very
//! many misses.

use ipnet::IpNet;

use super::HttpRequest;
use crate::policy::{HeaderMatcher, MetadataKey, Ranges, Secrets};

pub const NO_CEL: &str = "only the gateway can work out a CEL expression";

/// The reason that a `rateLimits` entry leaves out an entry or its whole descriptor.
#[derive(Clone, Copy, Debug)]
pub enum Miss<'a> {
    Header(&'a str),
    Parameter(&'a str),
    Mismatch(&'a HeaderMatcher),
    /// The headers all match, but the action is for requests in which they do not.
    Match(&'a [HeaderMatcher]),
    /// The query fails these conditions or, if the action does not expect a match, meets them.
    Parameters(&'a [HeaderMatcher], bool),
    /// The client is in none of the ranges or, if the action is inverted, in one.
    Address(&'a [IpNet], bool),
    Metadata(&'a MetadataKey),
    Cel,
    UnknownAction(&'a str),
    /// This format gives no number that Envoy accepts.
    Cost(&'a str),
    UnknownCost(&'a str),
    Ambiguous(&'a str),
}

impl Miss<'_> {
    /// Whether the gateway may well send the descriptor, and only Weir cannot work it out.
    pub fn is_unknown(self) -> bool {
        matches!(
            self,
            Self::Cel | Self::UnknownAction(_) | Self::UnknownCost(_) | Self::Ambiguous(_)
        )
    }

    /// Whether the request lacks a header or metadata, which an earlier filter could add.
    pub fn is_absence(self, request: &HttpRequest) -> bool {
        match self {
            Self::Mismatch(matcher) => request.values(&matcher.name).next().is_none(),
            _ => matches!(self, Self::Header(_) | Self::Metadata(_)),
        }
    }

    /// `is_from_dump` says whether the entry comes from Envoy's own config.
    pub fn reason(self, request: &HttpRequest, secrets: &Secrets, is_from_dump: bool) -> String {
        let cause = self.cause(request, secrets, is_from_dump);
        if self.is_unknown() { format!("Weir cannot tell: {cause}") } else { cause }
    }

    fn cause(self, request: &HttpRequest, secrets: &Secrets, is_from_dump: bool) -> String {
        let expected = |matcher: &HeaderMatcher| {
            // A dump may compare a header of any name with a secret, such as one that skips a limit.
            if is_from_dump && !matcher.name.starts_with(':') {
                Secrets::new("", &["*".into()], &[]).hide_matcher(matcher)
            } else {
                secrets.hide_matcher(matcher)
            }
        };
        let conditions = |matchers: &[HeaderMatcher]| {
            let condition = |one: &HeaderMatcher| format!("{} is {}", one.name, expected(one));
            matchers.iter().map(condition).collect::<Vec<_>>().join(" and ")
        };
        match self {
            Self::Header(name) => format!("header {name} is absent"),
            Self::Parameter(name) => format!("query parameter {name} is absent"),
            Self::Mismatch(matcher) => {
                let name = &matcher.name;
                match &request.values(name).collect::<Vec<_>>()[..] {
                    [] => Miss::Header(name).cause(request, secrets, is_from_dump),
                    values => format!(
                        "header {name} is {:?}, and must be {}",
                        secrets.hide_under(name, &values.join(", ")),
                        expected(matcher)
                    ),
                }
            }
            Self::Match(headers) => {
                let all = conditions(headers);
                format!("header {all}, and the action is for requests where that is not so")
            }
            Self::Parameters(parameters, expect) => {
                let (all, not) = (conditions(parameters), if expect { "" } else { " not" });
                format!("the action is{not} for requests where query parameter {all}")
            }
            Self::Address(ranges, invert) => {
                let (ranges, not) = (Ranges::new(ranges.into()), if invert { " not" } else { "" });
                format!("the action is{not} for clients in {}", ranges.summary())
            }
            Self::Metadata(from) => format!("metadata {from} holds no text"),
            Self::Cel => NO_CEL.into(),
            Self::UnknownAction(name) => format!("the action `{name}` is unknown"),
            Self::Cost(format) => format!("its cost {format} is not a number from 0 to a billion"),
            Self::UnknownCost(format) => format!("only Envoy can work out its cost {format}"),
            Self::Ambiguous(reason) => reason.into(),
        }
    }
}
