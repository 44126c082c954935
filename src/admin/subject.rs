//! Whom an allowlist entry or a reset is for.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Error;
use crate::policy::parse_ip;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SubjectType {
    Ip,
    UserId,
}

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
    pub fn parse(kind: SubjectType, identifier: &str) -> Result<Self, Error> {
        match kind {
            SubjectType::UserId if identifier.is_empty() => {
                Err(Error::Invalid("identifier: it is empty".into()))
            }
            SubjectType::UserId => Ok(Self::User(identifier.into())),
            SubjectType::Ip => range(identifier).map(Self::Range).ok_or_else(|| {
                Error::Invalid(format!(
                    "identifier: {identifier:?} is not an IP address or a CIDR range"
                ))
            }),
        }
    }

    pub fn kind(&self) -> SubjectType {
        match self {
            Self::Range(_) => SubjectType::Ip,
            Self::User(_) => SubjectType::UserId,
        }
    }
}

fn range(text: &str) -> Option<IpNet> {
    let Some((written, length)) = text.trim().split_once('/') else {
        return parse_ip(text.as_bytes()).map(IpNet::from);
    };
    let (written, length): (IpAddr, u8) = (written.parse().ok()?, length.parse().ok()?);
    let address = written.to_canonical();
    // IPv4 mapped into IPv6 has 96 bits before it.
    let length = if address == written { length } else { length.checked_sub(96)? };
    Some(IpNet::new(address, length).ok()?.trunc())
}

/// The one spelling under which it is stored.
impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Range(range) if range.prefix_len() == range.max_prefix_len() => {
                write!(f, "{}", range.addr())
            }
            Self::Range(range) => write!(f, "{range}"),
            Self::User(user) => f.write_str(user),
        }
    }
}
