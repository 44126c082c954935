//! Whom an allowlist entry or a reset is for.

use std::fmt;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::policy::{Identities, format_range, parse_range};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SubjectType {
    Ip,
    UserId,
}

/// A range of addresses, or one user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    /// One address is a range of full length.
    Range(IpNet),
    User(String),
}

impl SubjectType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ip => "ip",
            Self::UserId => "user_id",
        }
    }
}

impl Subject {
    pub fn parse(kind: SubjectType, identifier: &str) -> Result<Self, String> {
        match kind {
            SubjectType::UserId if identifier.is_empty() => Err("identifier: it is empty".into()),
            SubjectType::UserId => Ok(Self::User(identifier.into())),
            SubjectType::Ip => {
                parse_range(identifier.as_bytes()).map(Self::Range).ok_or_else(|| {
                    format!("identifier: {identifier:?} is not an IP address or a CIDR range")
                })
            }
        }
    }

    /// The key of the descriptor entry that holds such a subject.
    pub fn entry_key<'a>(&self, identities: &'a Identities) -> &'a str {
        match self {
            Self::Range(_) => &identities.ip,
            Self::User(_) => &identities.user,
        }
    }

    pub fn kind(&self) -> SubjectType {
        match self {
            Self::Range(_) => SubjectType::Ip,
            Self::User(_) => SubjectType::UserId,
        }
    }
}

/// This is the one spelling under which a subject is stored.
impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Range(range) => f.write_str(&format_range(*range)),
            Self::User(user) => f.write_str(user),
        }
    }
}
