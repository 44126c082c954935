//! Adds to the allowlist, and removes from it.

use chrono::{DateTime, Utc};

use super::RecordEditor;
use crate::admin::{Actor, Error, audit};
use crate::policy::Timestamp;
use crate::registry::records::{allow_name, to_json};
use crate::registry::{AllowlistEntry, Subject};

impl RecordEditor {
    /// Adds an entry, which replaces any for the same subject.
    pub async fn allow(
        &self,
        subject: &Subject,
        expires_at: Option<DateTime<Utc>>,
        actor: Actor<'_>,
        now: Timestamp,
    ) -> Result<(AllowlistEntry, Option<String>), Error> {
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
        let what = format!(
            "allowlist {}{until}",
            audit::subject(&self.secrets, &self.registry.identities, subject)
        );
        let written = self.write(allow_name(subject), to_json(&entry), actor, what).await?;
        Ok((entry, written.warning))
    }

    pub async fn disallow(
        &self,
        subject: &Subject,
        actor: Actor<'_>,
    ) -> Result<Option<String>, Error> {
        let subject_text = audit::subject(&self.secrets, &self.registry.identities, subject);
        let what = format!("remove {subject_text} from the allowlist");
        let written = self.write(allow_name(subject), None, actor, what).await?;
        if !written.existed {
            return Err(Error::NotFound(format!("the allowlist has no entry for {subject_text}")));
        }
        Ok(written.warning)
    }

    /// The entries that have not expired, oldest first.
    pub async fn allowlist(&self, now: Timestamp) -> Result<Vec<AllowlistEntry>, Error> {
        self.sync.run_once().await?;
        let mut entries: Vec<_> = self
            .registry
            .records()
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
}
