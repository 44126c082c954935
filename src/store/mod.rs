//! Counters and admin records behind one small interface, in memory or in Redis.
//!
//! - [`Store`] is that interface. `memory/` and `redis/` are its two implementations.
//! - `charge` is what a request asks of a counter, and `algorithms` is the arithmetic.
//! - `lease` is a slot or a reservation, and the set in which a counter keeps them.
//! - `key` names counters. `selector` picks them out for a search, which returns a [`FoundCounter`].
//! - `records` and `note` are what is stored besides counters.
//! - `clock` is the time that all replicas agree on.
//!
//! **To add an algorithm,** add it to the end of `policy::Algorithm` and to `Algorithm::ALL`. Then:
//!
//! 1. Give it a letter in `Key::start`, in `key.rs`.
//! 2. Write it in Rust in `algorithms.rs`, as a variant of `Counter` and a function, and accept its
//!    letter in `Counter::is_valid_for`.
//! 3. Write it in Lua in `redis/commands/charge.lua`, and add it to `algorithms` there.
//! 4. Decode the Lua's stored value in `FoundCounter::decode`, in `found.rs`.
//! 5. Give it cases in `tests/suite.rs`, which also holds the Rust and the Lua to equal answers.
//! 6. Search for `Algorithm::` outside this folder, where replay, events and `burst` tell the
//!    algorithms apart. Add its name to `deploy/config.schema.json` and
//!    `docs/reference/configuration.md`.
//!
//! **To add a Redis topology,** see [`redis`](self::redis).

mod algorithms;
mod charge;
mod clock;
mod found;
pub mod key;
mod lease;
pub mod memory;
mod note;
mod records;
pub mod redis;
mod selector;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use charge::{Charge, MAX_COUNT, Outcome, Outcomes, Role, every_group_is_over, is_denied};
pub use clock::Clock;
pub use found::FoundCounter;
pub use key::{Companion, Key};
pub use lease::Lease;
pub use memory::MemoryStore;
pub use note::Note;
pub use records::{Changes, Cursor, Write, Written};
pub use selector::Selector;

pub use self::redis::{Location, RedisSettings, RedisStore, Secret, TlsFiles};
use crate::policy::Timestamp;

/// Where counters and admin records are kept.
#[derive(Clone)]
pub enum Store {
    Memory(Arc<MemoryStore>),
    Redis(Arc<RedisStore>),
}

/// Why the store did not do what it was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the store did not answer within {0:?}")]
    Timeout(Duration),
    #[error("too many requests are waiting for the store")]
    Overloaded,
    #[error("the store is unavailable: {0}")]
    Unavailable(Arc<str>),
}

/// A Redis node, and why its breaker is open if it is.
#[derive(serde::Serialize)]
pub struct NodeHealth {
    pub name: String,
    pub failure: Option<String>,
}

impl Store {
    /// The time to decide at, which all replicas on one store agree on.
    pub fn now(&self) -> Timestamp {
        match self {
            Self::Memory(_) => Timestamp::now(),
            Self::Redis(redis) => redis.clock().now(),
        }
    }

    /// How many seconds this machine's clock is ahead of the store's.
    pub fn clock_skew(&self) -> f64 {
        match self {
            Self::Memory(_) => 0.0,
            Self::Redis(redis) => redis.clock().skew(),
        }
    }

    /// Returns the health of each Redis node. The memory store has none.
    pub fn nodes(&self) -> Vec<NodeHealth> {
        match self {
            Self::Memory(_) => Vec::new(),
            Self::Redis(redis) => redis.nodes(),
        }
    }

    /// Settles all of one request's charges as one step, and gives an outcome for each.
    ///
    /// After an error, the charges may or may not have been counted.
    pub async fn charge(
        &self,
        charges: &[Charge],
        now: Timestamp,
        timeout: Duration,
    ) -> Result<Outcomes, StoreError> {
        match self {
            Self::Memory(memory) => Ok(memory.charge(charges, now)),
            Self::Redis(redis) => redis.charge(charges, now, timeout).await,
        }
    }

    pub async fn write_note(
        &self,
        note: &Note,
        now: Timestamp,
        timeout: Duration,
    ) -> Result<(), StoreError> {
        match self {
            Self::Memory(memory) => memory.write_note(note, now),
            Self::Redis(redis) => redis.write_note(note, now, timeout).await?,
        }
        Ok(())
    }

    /// Whether all of a request's charges are settled in one step, so that after an error either
    /// all or none of them were counted.
    pub fn is_atomic(&self) -> bool {
        match self {
            Self::Memory(_) => true,
            Self::Redis(redis) => redis.is_standalone(),
        }
    }

    /// Returns the counter under each key, if there is one. On Redis it only reads, and not by way
    /// of the decisions' connections, so it works while Redis is full.
    pub async fn read(&self, keys: &[&Key]) -> Result<Vec<Option<FoundCounter>>, StoreError> {
        match self {
            Self::Memory(memory) => Ok(keys.iter().map(|key| memory.read(key)).collect()),
            Self::Redis(redis) => Ok(redis.read(keys).await?),
        }
    }

    /// Gives the outcome of each charge, which must be a check, from what [`read`](Self::read) finds.
    pub async fn check(&self, checks: &[Charge], now: Timestamp) -> Result<Outcomes, StoreError> {
        let keys: Vec<_> = checks.iter().map(|check| &check.key).collect();
        let mut outcomes = Outcomes::new();
        for (check, found) in checks.iter().zip(self.read(&keys).await?) {
            outcomes
                .push(found.map_or_else(Outcome::default, |found| found.usage(check.limit, now)));
        }
        Ok(outcomes)
    }

    /// Runs an admin write. With its result comes a warning, if a failover of Redis could lose it.
    pub async fn replicated<T>(
        &self,
        written: Written,
        write: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<(T, Option<String>), StoreError> {
        let Self::Redis(redis) = self else { return Ok((write.await?, None)) };
        let pending = redis.pending_write(written);
        let result = write.await?;
        let Err(cause) = pending.confirm().await else { return Ok((result, None)) };
        let warning = format!(
            "the change is made, but a failover may lose it, so check it again later: {cause}"
        );
        tracing::warn!("{warning}");
        Ok((result, Some(warning)))
    }

    /// Visits the selected counters, and returns whether it reached them all in time. On Redis it
    /// can miss a key whose slot is migrating. It blocks between its waits, so give it a thread.
    pub async fn search(
        &self,
        selector: &Selector,
        timeout: Duration,
        visit: impl FnMut(FoundCounter),
    ) -> Result<bool, StoreError> {
        let deadline = Instant::now() + timeout;
        match self {
            Self::Memory(memory) => Ok(memory.search(selector, deadline, visit)),
            Self::Redis(redis) => Ok(redis.search(selector, deadline, visit).await?),
        }
    }

    pub async fn delete(&self, keys: &[Key]) -> Result<(), StoreError> {
        match self {
            Self::Memory(memory) => memory.delete(keys),
            Self::Redis(redis) => redis.delete(keys).await?,
        }
        Ok(())
    }

    /// Removes the selected counters everywhere.
    pub async fn clear(&self, selector: &Selector) -> Result<(), StoreError> {
        match self {
            Self::Memory(memory) => {
                let (store, selector) = (memory.clone(), selector.clone());
                let cleared = tokio::task::spawn_blocking(move || store.clear(&selector)).await;
                memory.flush().await?;
                cleared.map_err(|error| StoreError::Unavailable(error.to_string().into()))
            }
            Self::Redis(redis) => Ok(redis.clear(selector).await?),
        }
    }

    /// Returns once the write is as durable as the store is, and says whether the record existed.
    pub async fn write(&self, write: Write) -> Result<bool, StoreError> {
        match self {
            Self::Memory(memory) => memory.write(write).await,
            Self::Redis(redis) => Ok(redis.write(write).await?),
        }
    }

    /// Returns the admin records that have changed since the cursor.
    pub async fn changes(&self, since: &Cursor) -> Result<Changes, StoreError> {
        match self {
            Self::Memory(memory) => Ok(memory.changes(since)),
            Self::Redis(redis) => Ok(redis.changes(since).await?),
        }
    }

    /// Returns once the counters as they stand are as durable as the store is.
    pub async fn flush(&self) -> Result<(), StoreError> {
        match self {
            Self::Memory(memory) => memory.flush().await,
            Self::Redis(_) => Ok(()),
        }
    }
}
