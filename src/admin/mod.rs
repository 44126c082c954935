//! What operators change at run time: limits, overrides, the allowlist, quotas and resets.
//!
//! The records live in the store. Each replica keeps a copy in memory, so a decision makes no round
//! trip for them.

mod allowlist;
mod audit;
mod caller_limits;
mod doubts;
mod limits;
mod override_table;
mod overrides;
mod quotas;
mod record;
mod refund;
mod reset;
mod scope;
mod subject;
#[cfg(test)]
mod tests;
mod usage;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use allowlist::AllowlistEntry;
use arc_swap::ArcSwap;
pub use audit::{AUDIT, Actor};
pub use limits::{CLIENT_KEY, LIMITS_DOMAIN, RuntimeLimit};
pub use override_table::OverrideRecord;
pub use overrides::OverrideSet;
use parking_lot::RwLock;
pub use quotas::{DEFAULT_TIERS, Quota, Tiers};
pub use reset::Cleared;
pub use scope::Scope;
pub use subject::{Subject, SubjectType};
use tracing::{info, warn};
pub use usage::{Counters, MAX_COUNTERS};
use view::View;

use crate::policy::{Identities, Policy, Secrets, Shown, Timestamp};
use crate::store::{Cursor, MemoryStore, Store, StoreError, Write};
use crate::timing::Throttle;

const SYNC_INTERVAL: Duration = Duration::from_millis(250);
const PURGE_EVERY: u32 = 240;
const PURGED_AT_ONCE: usize = 500;
/// Failed syncs in a row. Fewer still keep the copy within a second of the store.
const WARN_AFTER: u64 = 3;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Admin {
    store: Store,
    /// The counters that stand in while the store is away, which a reset must clear too.
    local: Option<Arc<MemoryStore>>,
    pub identities: Identities,
    pub secrets: Arc<Secrets>,
    tiers: Tiers,
    view: RwLock<View>,
    /// The runtime limits, compiled.
    limits: ArcSwap<Policy>,
    /// Held for the whole of a sync, so that changes are applied in order.
    cursor: tokio::sync::Mutex<Cursor>,
    synced: AtomicBool,
    /// So that a decision takes no lock for overrides while there are none.
    has_overrides: AtomicBool,
    /// Whether `--shadow` lets every request through.
    is_shadow: bool,
    /// Whether `--quota-mode` puts every rule in quota mode.
    pub is_quota_mode: bool,
    quota_warning: Throttle,
}

impl Admin {
    pub fn new(
        store: Store,
        local: Option<Arc<MemoryStore>>,
        identities: Identities,
        secrets: Arc<Secrets>,
        tiers: Tiers,
    ) -> Self {
        let (view, limits, cursor, synced, has_overrides) = Default::default();
        Self {
            store,
            local,
            identities,
            secrets,
            tiers,
            view,
            limits,
            cursor,
            synced,
            has_overrides,
            is_shadow: false,
            is_quota_mode: false,
            quota_warning: Throttle::default(),
        }
    }

    /// The switches that keep a rule from denying, for warnings.
    pub fn with_modes(self, is_shadow: bool, is_quota_mode: bool) -> Self {
        Self { is_shadow, is_quota_mode, ..self }
    }

    /// Follows other replicas' changes, for as long as the server runs.
    pub async fn follow(self: Arc<Self>) {
        let mut failures = 0_u64;
        for round in (0..PURGE_EVERY).cycle() {
            tokio::time::sleep(SYNC_INTERVAL).await;
            if let Err(error) = self.sync().await {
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

    /// Brings the copy up to date, and gives the names of any records that it could not read.
    pub async fn sync(&self) -> Result<Vec<Shown>, StoreError> {
        let mut cursor = self.cursor.lock().await;
        let changes = self.store.changes(&cursor).await?;
        let applied = if changes.complete {
            // Built aside, so that decisions do not wait for it.
            let mut view = View::default();
            let applied = view.apply(&changes.records, &self.tiers);
            let (limits, quotas) = self.view.read().missing_from(&view);
            if limits + quotas > 0 {
                warn!(
                    limits,
                    quotas,
                    "runtime limits or quotas are gone from the store, and no longer apply; if nobody \
                     deleted them, the store has lost them and they must be set again"
                );
            }
            let old = std::mem::replace(&mut *self.view.write(), view);
            drop(old);
            applied
        } else if changes.records.is_empty() {
            view::Applied::default()
        } else {
            self.view.write().apply(&changes.records, &self.tiers)
        };
        if changes.complete || applied.limits_changed {
            self.limits.store(Arc::new(limits::compile(self.view.read().limits.values())));
        }
        let unreadable: Vec<_> =
            applied.unreadable.iter().map(|name| self.shown_record(name)).collect();
        unreadable.iter().for_each(|name| {
            warn!("ignoring the admin record \"{name}\", which this version cannot read")
        });
        self.has_overrides.store(!self.view.read().overrides.is_empty(), Ordering::Relaxed);
        *cursor = changes.cursor;
        self.synced.store(true, Ordering::Release);
        Ok(unreadable)
    }

    fn has_overrides(&self) -> bool {
        self.has_overrides.load(Ordering::Relaxed)
    }

    /// Deletes expired records, each only if nobody has renewed it meanwhile.
    async fn purge(&self, now: Timestamp) {
        for (name, only_if) in
            self.expired_entries(now).into_iter().chain(self.expired_overrides(now))
        {
            // One that stays does nothing, and is tried again.
            let _ = self.store.write(Write { name, value: None, only_if }).await;
        }
    }

    /// A record's name ends in the identity that it is for.
    fn shown_record(&self, name: &str) -> Shown {
        let Identities { ip, user, api_key, .. } = &self.identities;
        let known = [("limit", "limit_id"), ("allow/ip", ip), ("allow/user_id", user)];
        let (kind, key, value) = known
            .into_iter()
            .find_map(|(kind, key)| Some((kind, key, name.strip_prefix(kind)?.strip_prefix('/')?)))
            // A quota, or a newer version's kind, which might be as secret.
            .or_else(|| name.split_once('/').map(|(kind, value)| (kind, &**api_key, value)))
            .unwrap_or(("", api_key, name));
        let parts = [Shown::public(kind), self.secrets.value_of(key, value)];
        Shown::join(parts.into_iter().filter(|part| !part.is_empty()), "/")
    }

    /// Its type and identifier, for an audit line.
    fn shown_subject(&self, subject: &Subject) -> Shown {
        let key = match subject.kind() {
            SubjectType::Ip => &self.identities.ip,
            SubjectType::UserId => &self.identities.user,
        };
        let identifier = self.secrets.value_of(key, &subject.to_string());
        Shown::join([Shown::public(subject.kind().name()), identifier], " ")
    }

    /// Fails until the records have been read once: till then, nothing is known not to exist.
    pub fn require_synced(&self) -> Result<(), StoreError> {
        match self.synced.load(Ordering::Acquire) {
            true => Ok(()),
            false => {
                Err(StoreError::Unavailable("the admin records have not been read yet".into()))
            }
        }
    }

    /// Writes a record, and says whether there was one. This replica acts on it at once.
    async fn write(
        &self,
        name: String,
        value: Option<String>,
        actor: Actor<'_>,
        what: String,
    ) -> Result<bool, StoreError> {
        let (attempt, is_deletion) = (actor.attempts(what), value.is_none());
        let existed = self.store.write(Write { name, value, only_if: None }).await?;
        if is_deletion && !existed {
            attempt.changed_nothing()
        } else {
            attempt.done()
        }
        // The write stands either way, and `follow` will find it.
        let _ = self.sync().await;
        Ok(existed)
    }
}
