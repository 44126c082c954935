//! Addresses and users that no limit applies to.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::limits::{CLIENT_KEY, LIMITS_DOMAIN};
use super::record::{allow_name, to_json};
use super::{Actor, Admin, Error, PURGED_AT_ONCE, Subject, SubjectType};
use crate::policy::{RangeMap, Request, Timestamp, parse_ip};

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
    fn is_active(&self, now: Timestamp) -> bool {
        self.expires_at.is_none_or(|expiry| expiry.timestamp_millis() > now.0 as i64)
    }
}

#[derive(Default)]
pub struct Allowlist {
    users: HashMap<Box<[u8]>, AllowlistEntry>,
    ranges: RangeMap<AllowlistEntry>,
}

impl Allowlist {
    pub fn set(&mut self, subject: Subject, entry: Option<AllowlistEntry>) {
        match (subject, entry) {
            (Subject::User(user), Some(entry)) => {
                drop(self.users.insert(user.into_bytes().into(), entry))
            }
            (Subject::User(user), None) => drop(self.users.remove(user.as_bytes())),
            (Subject::Range(range), Some(entry)) => self.ranges.insert(range, entry),
            (Subject::Range(range), None) => self.ranges.remove(range),
        }
    }

    fn entries(&self) -> impl Iterator<Item = &AllowlistEntry> {
        self.users.values().chain(self.ranges.iter().map(|(_, entry)| entry))
    }
}

impl Admin {
    /// Whether any of the request's descriptors carries an allowlisted identity. A runtime limit's client
    /// may be either kind.
    pub fn is_allowlisted(&self, request: &Request, now: Timestamp) -> bool {
        let has_user = |value: &[u8]| {
            self.view.read().allowlist.users.get(value).is_some_and(|entry| entry.is_active(now))
        };
        let has_address = |value: &[u8]| {
            let allowlist = &self.view.read().allowlist;
            !allowlist.ranges.is_empty()
                && parse_ip(value).is_some_and(|address| {
                    allowlist.ranges.covering(address.into()).any(|entry| entry.is_active(now))
                })
        };
        request.entries(&self.identities.user).any(|(_, entry)| has_user(&entry.value))
            || request.entries(&self.identities.ip).any(|(_, entry)| has_address(&entry.value))
            || request.domain == LIMITS_DOMAIN
                && request
                    .entries(CLIENT_KEY)
                    .any(|(_, entry)| has_user(&entry.value) || has_address(&entry.value))
    }

    /// Takes the place of any entry for the same subject.
    pub async fn allow(
        &self,
        subject: &Subject,
        expires_at: Option<DateTime<Utc>>,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<AllowlistEntry, Error> {
        let entry = AllowlistEntry {
            id: format!("alw_{}", uuid::Uuid::new_v4().simple()),
            kind: subject.kind(),
            identifier: subject.to_string(),
            reason: actor
                .why
                .filter(|why| !why.trim().is_empty())
                .ok_or(Error::Invalid("reason: it is empty".into()))?
                .into(),
            expires_at,
            created_at: Timestamp(now.0 / 1000 * 1000).to_utc(),
            created_by: actor.who.into(),
        };
        if !entry.is_active(now) {
            return Err(Error::Invalid("expires_at: it is in the past".into()));
        }
        let until = expires_at.map(|expiry| format!(" until {expiry}")).unwrap_or_default();
        let what = format!("allowlist {}{until}", self.shown_subject(subject));
        self.write(allow_name(subject), to_json(&entry), actor, what).await?;
        Ok(entry)
    }

    pub async fn disallow(&self, subject: &Subject, actor: Actor<'_>) -> Result<(), Error> {
        let subject_text = self.shown_subject(subject);
        if !self
            .write(
                allow_name(subject),
                None,
                actor,
                format!("remove {subject_text} from the allowlist"),
            )
            .await?
        {
            return Err(Error::NotFound(format!("the allowlist has no entry for {subject_text}")));
        }
        Ok(())
    }

    /// The entries that have not expired, oldest first.
    pub async fn allowlist(&self, now: Timestamp) -> Result<Vec<AllowlistEntry>, Error> {
        self.sync().await?;
        let mut entries: Vec<_> = self
            .view
            .read()
            .allowlist
            .entries()
            .filter(|entry| entry.is_active(now))
            .cloned()
            .collect();
        entries.sort_by(|one, other| {
            (one.created_at, &one.identifier).cmp(&(other.created_at, &other.identifier))
        });
        Ok(entries)
    }

    /// Each one's name and record.
    pub(super) fn expired_entries(&self, now: Timestamp) -> Vec<(String, Option<String>)> {
        let record = |entry: &AllowlistEntry| {
            Some((allow_name(&Subject::parse(entry.kind, &entry.identifier).ok()?), to_json(entry)))
        };
        let view = self.view.read();
        view.allowlist
            .entries()
            .filter(|entry| !entry.is_active(now))
            .take(PURGED_AT_ONCE)
            .filter_map(record)
            .collect()
    }
}
