//! Writes a note by the same way as a charge, so that it reaches its key's node on every topology.

use std::time::Duration;

use super::RedisStore;
use super::op::Op;
use crate::policy::{Algorithm, Cost, Limit, Timestamp, Unit};
use crate::store::charge::Verb;
use crate::store::{Charge, Note, StoreError};

impl RedisStore {
    pub async fn write_note(
        &self,
        note: &Note,
        now: Timestamp,
        timeout: Duration,
    ) -> Result<(), StoreError> {
        let limit = Limit::new(0, Unit::Second, Algorithm::FixedWindow);
        let charge = Charge::observing(note.key.clone(), limit, Cost::Look);
        let op = || Op {
            overwrites: true,
            span: note.lifetime_ms,
            ..Op::new(&self.site.prefix, &charge, (Verb::Peek, note.value), now)
        };
        let written = tokio::time::timeout(timeout, self.run(op, timeout)).await;
        written.unwrap_or(Err(StoreError::Timeout(timeout))).map(drop)
    }
}
