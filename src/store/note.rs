//! A number that is kept beside the counters, and is overwritten instead of added to.

use std::time::Duration;

use super::{Key, Store, StoreError};
use crate::policy::Timestamp;

/// It is stored as a fixed window's count is, so a check or a search reads it.
pub struct Note {
    pub key: Key,
    pub value: u64,
    pub lifetime_ms: u64,
}

impl Store {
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
}
