//! Keeps the registry up to date with the records in the store.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tracing::{info, warn};

use crate::policy::{Identities, SafeText, Secrets, Timestamp};
use crate::registry::records::{allow_name, override_name, to_json};
use crate::registry::{Applied, Registry, Subject};
use crate::store::{Cursor, Store, StoreError, Write};

const SYNC_INTERVAL: Duration = Duration::from_millis(250);
const PURGE_EVERY: u32 = 240;
const PURGED_AT_ONCE: usize = 500;
/// This many syncs must fail in a row before a warning. Fewer still keep the copy within a second of the store.
const WARN_AFTER: u64 = 3;

/// Copies changes from the store to the registry, and deletes expired records.
pub struct RegistrySync {
    store: Store,
    registry: Arc<Registry>,
    secrets: Arc<Secrets>,
    /// This is held for the whole of a sync, so that changes are applied in order.
    cursor: Mutex<Cursor>,
}

impl RegistrySync {
    pub fn new(store: Store, registry: Arc<Registry>, secrets: Arc<Secrets>) -> Self {
        Self { store, registry, secrets, cursor: Mutex::default() }
    }

    /// Follows other replicas' changes, for as long as the server runs.
    pub async fn follow(self: Arc<Self>) {
        let mut failures = 0_u64;
        for round in (0..PURGE_EVERY).cycle() {
            tokio::time::sleep(SYNC_INTERVAL).await;
            if let Err(error) = self.run_once().await {
                failures += 1;
                if failures == WARN_AFTER {
                    warn!("cannot read the runtime limits, allowlist and quotas: {error}");
                }
                continue;
            }
            if std::mem::take(&mut failures) >= WARN_AFTER {
                info!("the runtime limits, allowlist and quotas are up to date again");
            }
            if round == 0 {
                self.purge(self.store.now()).await;
            }
        }
    }

    /// Applies what has changed, and gives the names of any records that it could not read.
    pub async fn run_once(&self) -> Result<Vec<SafeText>, StoreError> {
        let mut cursor = self.cursor.lock().await;
        let changes = self.store.changes(&cursor).await?;
        let Applied { unreadable, lost_limits: limits, lost_quotas: quotas } =
            self.registry.apply(&changes);
        *cursor = changes.cursor;
        if limits + quotas > 0 {
            warn!(
                limits,
                quotas,
                "runtime limits or quotas are gone from the store, and no longer apply; if nobody \
                     deleted them, the store has lost them and they must be set again"
            );
        }
        let unreadable: Vec<_> = unreadable.iter().map(|name| self.masked_name(name)).collect();
        for name in &unreadable {
            warn!("ignoring the admin record \"{name}\", which this version cannot read");
        }
        Ok(unreadable)
    }

    /// Deletes expired records, each only if nobody has renewed it meanwhile.
    pub async fn purge(&self, now: Timestamp) {
        for (name, only_if) in self.expired(now) {
            // An expired record has no effect, so one that stays can wait for the next purge.
            let _ = self.store.write(Write { name, value: None, only_if }).await;
        }
    }

    /// Gives the name and the JSON of each expired record.
    fn expired(&self, now: Timestamp) -> Vec<(String, Option<String>)> {
        let records = self.registry.records();
        let mut expired = Vec::new();
        for entry in
            records.allowlist.entries().filter(|entry| !entry.is_active(now)).take(PURGED_AT_ONCE)
        {
            if let Ok(subject) = Subject::parse(entry.kind, &entry.identifier) {
                expired.push((allow_name(&subject), to_json(entry)));
            }
        }
        for entry in
            records.overrides.all().filter(|entry| !entry.is_active(now)).take(PURGED_AT_ONCE)
        {
            expired.push((override_name(&entry.record.id), to_json(&entry.record)));
        }
        expired
    }

    /// A record's name ends in the identity that it is for, which may be secret.
    fn masked_name(&self, name: &str) -> SafeText {
        let Identities { ip, user, api_key, .. } = &self.registry.identities;
        let known = [("limit", "limit_id"), ("allow/ip", ip), ("allow/user_id", user)];
        let (kind, key, value) = known
            .into_iter()
            .find_map(|(kind, key)| Some((kind, key, name.strip_prefix(kind)?.strip_prefix('/')?)))
            // Any other is a quota, or a newer version's kind that might be as secret.
            .or_else(|| name.split_once('/').map(|(kind, value)| (kind, &**api_key, value)))
            .unwrap_or(("", api_key, name));
        let parts = [SafeText::public(kind), self.secrets.value_of(key, value)];
        SafeText::join(parts.into_iter().filter(|part| !part.is_empty()), "/")
    }
}
