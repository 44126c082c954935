//! Addresses and users that no limit applies to.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::subject::{Subject, SubjectType};
use crate::policy::{RangeMap, Timestamp, parse_ip};

/// One exemption, as it is stored and as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct AllowlistEntry {
    pub id: String,
    #[serde(rename = "type")]
    pub kind: SubjectType,
    pub identifier: String,
    pub reason: String,
    pub expires_at: Option<DateTime<Utc>>,
    pub created_at: DateTime<Utc>,
    /// The name of the token that made it.
    pub created_by: String,
}

impl AllowlistEntry {
    pub fn is_active(&self, now: Timestamp) -> bool {
        self.expires_at.is_none_or(|expiry| expiry.timestamp_millis() > now.0 as i64)
    }
}

/// The entries, indexed by user and by address range.
#[derive(Default)]
pub struct Allowlist {
    users: HashMap<Box<[u8]>, AllowlistEntry>,
    ranges: RangeMap<AllowlistEntry>,
}

impl Allowlist {
    pub fn set(&mut self, subject: Subject, entry: Option<AllowlistEntry>) {
        match (subject, entry) {
            (Subject::User(user), Some(entry)) => {
                self.users.insert(user.into_bytes().into(), entry);
            }
            (Subject::User(user), None) => {
                self.users.remove(user.as_bytes());
            }
            (Subject::Range(range), Some(entry)) => self.ranges.insert(range, entry),
            (Subject::Range(range), None) => self.ranges.remove(range),
        }
    }

    pub fn has_user(&self, user: &[u8], now: Timestamp) -> bool {
        self.users.get(user).is_some_and(|entry| entry.is_active(now))
    }

    pub fn has_address(&self, text: &[u8], now: Timestamp) -> bool {
        if self.ranges.is_empty() {
            return false;
        }
        let Some(address) = parse_ip(text) else { return false };
        self.ranges.covering(address.into()).any(|entry| entry.is_active(now))
    }

    pub fn entries(&self) -> impl Iterator<Item = &AllowlistEntry> {
        self.users.values().chain(self.ranges.iter().map(|(_, entry)| entry))
    }
}
