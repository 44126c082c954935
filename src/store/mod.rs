//! Counters behind one small interface, in memory or in Redis.

mod charge;
mod key;
mod memory;
mod redis;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

pub use self::redis::{Location, RedisSettings, RedisStore, Secret, TlsFiles};
pub use charge::{Charge, Outcome, Outcomes, Role, is_denied};
pub use key::Key;
pub use memory::MemoryStore;

use crate::policy::Timestamp;

#[derive(Clone)]
pub enum Store {
    Memory(Arc<MemoryStore>),
    Redis(Arc<RedisStore>),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the store did not answer within {0:?}")]
    Timeout(Duration),
    #[error("too many requests are waiting for the store")]
    Overloaded,
    #[error("the store is unavailable: {0}")]
    Unavailable(Arc<str>),
}

impl Store {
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
}
