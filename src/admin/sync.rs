//! Keeps the registry up to date with the records in the store.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::time::{MissedTickBehavior, interval};
use tracing::{info, warn};

use super::losses::{Losses, RecentChanges};
use crate::policy::{Identities, SafeText, Secrets, Timestamp};
use crate::registry::records::{allow_name, override_name, to_json};
use crate::registry::{Applied, Registry, Subject};
use crate::store::{Cursor, Store, StoreError, Write};

/// A sync costs Redis two commands. This pace keeps an idle replica under three a second, and
/// leaves 300 ms of the second within which a change must be in force.
const SYNC_INTERVAL: Duration = Duration::from_millis(700);
const PURGE_EVERY: u32 = 90;
const PURGED_AT_ONCE: usize = 500;
/// This many syncs must fail in a row before a warning, since one failure may only be a reconnection.
const WARN_AFTER: u64 = 3;
const MAX_NAMES_LOGGED: usize = 20;

/// Copies changes from the store to the registry, and deletes expired records.
pub struct RegistrySync {
    store: Store,
    registry: Arc<Registry>,
    secrets: Arc<Secrets>,
    /// This is held for the whole of a sync, so that changes are applied in order.
    progress: Mutex<Progress>,
    /// This turns true once the records have been read, or the store has proved unreachable.
    has_started: watch::Sender<bool>,
}

#[derive(Default)]
struct Progress {
    cursor: Cursor,
    recent: RecentChanges,
}

impl RegistrySync {
    pub fn new(store: Store, registry: Arc<Registry>, secrets: Arc<Secrets>) -> Self {
        let has_started = watch::Sender::new(false);
        Self { store, registry, secrets, progress: Mutex::default(), has_started }
    }

    /// Tells whether the replica has waited for the records for as long as it should.
    pub fn has_started(&self) -> watch::Receiver<bool> {
        self.has_started.subscribe()
    }

    /// Reads the records, and then follows other replicas' changes for as long as the server runs.
    pub async fn follow(self: Arc<Self>) {
        let mut ticks = interval(SYNC_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut failures = 0_u64;
        let mut has_warned = false;
        for round in (0..PURGE_EVERY).cycle() {
            ticks.tick().await;
            if let Err(error) = self.run_once().await {
                failures += 1;
                if failures == WARN_AFTER {
                    warn!("cannot read the admin records: {error}");
                    has_warned = true;
                }
                if !*self.has_started.borrow() && self.is_unreachable(&error, failures) {
                    warn!(
                        "starting without the admin records, so no runtime limit, override, quota or \
                         allowlist entry applies until the store can be reached: {error}"
                    );
                    self.has_started.send_replace(true);
                    has_warned = true;
                }
                continue;
            }
            failures = 0;
            if std::mem::take(&mut has_warned) {
                info!("the admin records are up to date again");
            }
            if round == 0 {
                self.purge(self.store.now()).await;
            }
        }
    }

    /// A store that counts, but denies this user the records, is within reach. Behind a proxy no
    /// node is seen to fail when the records' shard does, so repeated failures count too.
    fn is_unreachable(&self, error: &StoreError, failures: u64) -> bool {
        let is_failing = self.store.nodes().iter().any(|node| node.failure.is_some());
        let is_denied =
            matches!(error, StoreError::Unavailable(cause) if cause.starts_with("NOPERM"));
        is_failing || (failures >= WARN_AFTER && !is_denied)
    }

    /// Applies what has changed, and gives the names of any records that it could not read.
    pub async fn run_once(&self) -> Result<Vec<SafeText>, StoreError> {
        let mut progress = self.progress.lock().await;
        let changes = self.store.changes(&progress.cursor).await?;
        let mut losses = Losses::default();
        if changes.complete {
            let recent = std::mem::take(&mut progress.recent);
            losses = Losses::find(&self.registry.records(), recent, &changes, self.store.now());
        } else {
            progress.recent.add(&changes);
        }
        let applied = self.registry.apply(&changes);
        progress.cursor = changes.cursor;
        self.has_started.send_if_modified(|has_started| !std::mem::replace(has_started, true));

        self.log_losses(&applied, &losses);
        let unreadable: Vec<_> =
            applied.unreadable.iter().map(|name| self.masked_name(name)).collect();
        for name in &unreadable {
            warn!("ignoring the admin record \"{name}\", which this version cannot read");
        }
        Ok(unreadable)
    }

    fn log_losses(&self, applied: &Applied, losses: &Losses) {
        let (limits, quotas) = (applied.lost_limits, applied.lost_quotas);
        let Losses { overrides, allowlist, undone, .. } = *losses;
        if limits + quotas + overrides + allowlist + undone == 0 {
            return;
        }
        let names = losses.names.iter().take(MAX_NAMES_LOGGED).map(|name| self.masked_name(name));
        warn!(
            limits,
            quotas,
            overrides,
            allowlist,
            undone,
            records = %SafeText::join(names, ", "),
            "admin records or changes to them are gone from the store, and no longer apply; if \
             nobody changed them meanwhile, the store has lost them and they must be made again"
        );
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
        // An override's id is logged whole everywhere, and an operator needs it to set it again.
        if name.starts_with("override/") {
            return SafeText::public(name);
        }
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
