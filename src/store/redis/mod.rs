//! Counters in Redis or Valkey: one server, a master found through Sentinel, a proxy or a cluster.
//!
//! Each part uses only those that are listed after it.
//!
//! | Part | Its job |
//! | --- | --- |
//! | `records/` | Admin records, last good versions and searches, on connections of their own. |
//! | `cross_shard` | Settles a request whose counters are on different shards. |
//! | `topology/` | Finds the node that has a key: one address, Sentinel or a cluster. |
//! | `pool/` | The connections to one node, each with a queue that it sends in batches. |
//! | `health/` | The circuit breaker, and the checks that a node takes writes and keeps its keys. |
//! | `detect` | Finds out whether an address is one server, a sharding proxy or a cluster's node. |
//! | `commands/` | Turns a batch into Lua script calls, and the replies into outcomes. |
//! | `shared_state` | What all connections know about the store. |
//! | `clock/` | Reads the store's time, and limits the repair of counters after clock skew. |
//! | `client/` | URLs, settings, DNS, TLS and errors: all that it takes to open a connection. |
//!
//! A charge goes from [`RedisStore::charge`] through `topology::Router` to a `pool::Lane`, whose
//! task passes it to `commands::send_batch`.
//!
//! **To add a topology,** give it a variant of `Topology` and a URL in `client/url.rs`, and a file
//! in `topology/`. Start it in `Router::start`. If it only finds one master, it need only publish an
//! `AddressWatch`, as `topology/sentinel.rs` does. If it spreads keys over nodes, it also needs a
//! variant of `Route`, as `topology/cluster.rs` has. `shared_state.rs` says which layout it starts
//! with and which addresses it discovers from, and `records/client.rs` how admin work is routed. Test
//! it against `tests/fake.rs`, and name it in the help of `--store` and in
//! `docs/reference/stores.md`.

pub mod client;
mod clock;
mod commands;
mod cross_shard;
mod detect;
mod health;
mod pool;
mod records;
mod shared_state;
#[cfg(test)]
mod tests;
mod topology;

use std::sync::Arc;
use std::time::{Duration, Instant};

use client::Failure;
pub use client::url::Location;
pub use client::{RedisSettings, Secret, TlsFiles};
use commands::{Deadline, JobError, Op};
use records::replication::PendingWrite;
use records::{AdminClient, AdminRecords, scan};
pub use records::{LastGoodStore, MemoryMeter, MemoryUse};
use shared_state::{Layout, SharedState};
use tokio::time::timeout_at;
use topology::Router;

use super::charge::Verb;
use super::{
    Changes, Charge, Clock, Cursor, FoundCounter, Key, NodeHealth, Note, Outcomes, Selector,
    StoreError, Write, Written,
};
use crate::policy::{Algorithm, Cost, Limit, Timestamp, Unit};

/// The store that replicas share. [`Store`](super::Store) describes most of its methods.
pub struct RedisStore {
    shared: Arc<SharedState>,
    router: Arc<Router>,
    admin_client: Arc<AdminClient>,
    records: AdminRecords,
}

impl RedisStore {
    /// Fails only on faulty settings. If Redis is down, the store connects once it is up.
    pub async fn open(settings: RedisSettings) -> Result<Self, Failure> {
        settings.validate()?;
        let shared = Arc::new(SharedState::new(settings));
        let router = Arc::new(Router::start(shared.clone()).await);
        let admin_client = Arc::new(AdminClient::new(shared.clone(), router.clone()));
        let records = AdminRecords::new(admin_client.clone());
        Ok(Self { shared, router, admin_client, records })
    }

    pub fn clock(&self) -> &Arc<Clock> {
        &self.shared.clock
    }

    #[cfg(test)]
    pub(super) fn forget_clock_repairs(&self) {
        self.shared.clock_repairs.clear();
    }

    pub fn is_standalone(&self) -> bool {
        self.shared.layout() == Layout::Standalone
    }

    pub fn nodes(&self) -> Vec<NodeHealth> {
        let mut nodes = Vec::new();
        for breaker in self.router.breakers() {
            let failure = breaker.failure().map(|failure| failure.to_string());
            nodes.push(NodeHealth { name: breaker.node.clone(), failure });
        }
        nodes
    }

    pub async fn charge(
        &self,
        charges: &[Charge],
        now: Timestamp,
        timeout: Duration,
    ) -> Result<Outcomes, StoreError> {
        let deadline = Deadline::after(timeout);
        let settle = async {
            if let Some(answer) = self.router.submit(charges, now, deadline) {
                match answer.await {
                    Ok(outcomes) => return Ok(outcomes),
                    Err(JobError::Failed(error)) => return Err(error),
                    Err(JobError::Misrouted | JobError::Redirect { .. }) => {}
                }
            }
            // The future is boxed so that the common path does not carry its state.
            Box::pin(cross_shard::charge(&self.router, &self.shared.prefix, charges, now, deadline))
                .await
        };
        timeout_at(deadline.end(), settle).await.unwrap_or(Err(StoreError::Timeout(timeout)))
    }

    /// A note travels as a charge does, so that it reaches its key's node on every topology.
    pub async fn write_note(
        &self,
        note: &Note,
        now: Timestamp,
        timeout: Duration,
    ) -> Result<(), StoreError> {
        let limit = Limit::new(0, Unit::Second, Algorithm::FixedWindow);
        let charge = Charge::observing(note.key.clone(), limit, Cost::Check);
        let make_op = || Op {
            overwrites: true,
            span_ms: note.lifetime_ms,
            ..Op::new(&self.shared.prefix, &charge, (Verb::Check, note.value), now)
        };
        let deadline = Deadline::after(timeout);
        let written = timeout_at(deadline.end(), self.router.run(make_op, deadline)).await;
        written.unwrap_or(Err(StoreError::Timeout(timeout)))?;
        Ok(())
    }

    pub async fn read(&self, keys: &[&Key]) -> Result<Vec<Option<FoundCounter>>, Failure> {
        scan::read(&self.admin_client, keys).await
    }

    pub fn pending_write(&self, written: Written) -> PendingWrite<'_> {
        PendingWrite::new(&self.admin_client, written)
    }

    pub fn memory_meter(&self) -> MemoryMeter {
        MemoryMeter::new(self.admin_client.clone())
    }

    pub async fn search(
        &self,
        selector: &Selector,
        deadline: Instant,
        visit: impl FnMut(FoundCounter),
    ) -> Result<bool, Failure> {
        scan::search(&self.admin_client, selector, deadline, visit).await
    }

    pub async fn delete(&self, keys: &[Key]) -> Result<(), Failure> {
        let keys: Vec<_> =
            keys.iter().map(|key| [&self.shared.prefix, key.as_str()].concat()).collect();
        self.admin_client.delete(&keys).await
    }

    pub async fn clear(&self, selector: &Selector) -> Result<(), Failure> {
        scan::clear(&self.admin_client, selector).await
    }

    pub async fn write(&self, write: Write) -> Result<bool, Failure> {
        self.records.write(write).await
    }

    pub async fn changes(&self, since: &Cursor) -> Result<Changes, Failure> {
        self.records.changes(since).await
    }

    pub fn last_good(&self) -> LastGoodStore {
        LastGoodStore::new(self.admin_client.clone())
    }
}
