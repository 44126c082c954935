//! Opens the store and the admin records that live in it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};

use super::UsageError;
use super::flags::Serve;
use crate::admin::{Admin, Modes};
use crate::cores::Cores;
use crate::observe::metrics::Metrics;
use crate::policy::{Fallback, Secrets, Timestamp};
use crate::registry::Registry;
use crate::store::{MemoryStore, RedisStore, Store};

/// The ports open after this long even without the records, so that liveness probes are answered.
/// The replica is then not ready yet.
const START_WAIT: Duration = Duration::from_secs(2);

/// The store, and the parts that keep their state in it.
pub struct State {
    pub store: Store,
    /// This counts while the store is away, if that is asked for.
    pub local: Option<Arc<MemoryStore>>,
    pub registry: Arc<Registry>,
    pub admin: Admin,
}

pub async fn open(
    flags: &Serve,
    metrics: Arc<Metrics>,
    secrets: Arc<Secrets>,
    cores: &Cores,
) -> anyhow::Result<State> {
    let memory = |clock| MemoryStore::start(flags.store.max_counters.get(), clock);
    let (store, local) = match flags.store.redis()? {
        None => (Store::Memory(memory(Arc::default())), None),
        Some(_) if flags.store.state_file.is_some() => bail!(UsageError(
            "--state-file is for the memory store; Redis holds its own state".into()
        )),
        Some(mut settings) => {
            settings.on_round_trip =
                Arc::new(move |requests, took| metrics.round_trip(requests, took));
            settings.cores = cores.runtimes().to_vec();
            let redis = RedisStore::open(settings).await.context("cannot set up the store")?;
            let local =
                (flags.store.fallback() == Fallback::Local).then(|| memory(redis.clock().clone()));
            (Store::Redis(Arc::new(redis)), local)
        }
    };
    let registry =
        Arc::new(Registry::new(flags.admin.identities(), flags.admin.quota_tiers.clone()));
    let options = flags.decisions.options(&flags.store);
    let modes = Modes { shadow: options.shadow, quota_mode: options.quota_mode };
    let admin = Admin::new(store.clone(), local.clone(), registry.clone(), secrets, modes);

    if let (Store::Memory(memory), Some(path)) = (&store, &flags.store.state_file) {
        let restore = async {
            let keep_saving = memory.restore(path, Timestamp::now())?;
            if let Some(name) = admin.sync.run_once().await?.first() {
                bail!("it is damaged (the record \"{name}\" cannot be read)");
            }
            Ok(keep_saving()?)
        };
        restore.await.with_context(|| format!("cannot use the state file {}", path.display()))?;
    }
    tokio::spawn(admin.sync.clone().follow());
    let mut has_started = admin.sync.has_started();
    let _ =
        tokio::time::timeout(START_WAIT, has_started.wait_for(|has_started| *has_started)).await;
    Ok(State { store, local, registry, admin })
}
