//! Notices when a node loses keys. No decision can notice it, since a lost counter looks like a new user's.

use std::sync::Once;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{FromRedisValue, RedisError, Value, cmd};
use tokio::time::Instant;
use tracing::warn;

use crate::policy::Timestamp;
use crate::store::redis::client::{Failure, send_all};
use crate::store::redis::detect::SHARD_SAMPLE_SIZE;
use crate::store::redis::shared_state::{Layout, SharedState};
use crate::timing::Throttle;

/// A loss in an outage that is longer than this cannot be told from expiry.
const CANARY_LIFETIME: Duration = Duration::from_secs(600);
/// `INFO` is called in a script, since a proxy does not pass it on.
const EVICTED_SCRIPT: &str =
    "return redis.call('INFO', 'stats'):match('evicted_keys:(%d+)') or '0'";

/// Watches one node, by canary keys and by its count of evictions.
#[derive(Default)]
pub struct KeyLossCheck {
    /// The keys that only this replica writes, each with when it last did.
    canaries: Vec<(String, Option<Instant>)>,
    /// The count of evictions that was last reported.
    evicted: u64,
    loss_warning: Throttle,
    eviction_warning: Throttle,
}

impl KeyLossCheck {
    pub async fn run(
        &mut self,
        shared: &SharedState,
        node: &str,
        connection: &mut MultiplexedConnection,
    ) -> Result<(), RedisError> {
        static WARNED: Once = Once::new();
        // A cluster moves keys with their slots, and one node would refuse most canaries.
        let is_cluster = shared.layout() == Layout::Cluster;
        if !is_cluster
            && self.has_lost_canary(shared, connection).await?
            && self.loss_warning.is_due(Timestamp::now())
        {
            warn!(
                %node,
                "the store has lost keys, so their counters have started afresh; it evicts, it was flushed, restarted \
                 or replaced, or a proxy's shards have changed"
            );
        }

        // The canaries are in use, so eviction may spare them.
        match most_evicted(shared, connection).await {
            Ok(evicted)
                if evicted > self.evicted && self.eviction_warning.is_due(Timestamp::now()) =>
            {
                self.evicted = evicted;
                warn!(
                    %node,
                    "Redis has evicted {evicted} keys since it started, and an evicted counter starts afresh; \
                     give it more memory"
                );
            }
            // A lower count is a restart's, unless it is another shard's.
            Ok(evicted) if shared.layout() != Layout::Sharded => {
                self.evicted = self.evicted.min(evicted)
            }
            Ok(_) => {}
            Err(error) if error.is_io_error() => return Err(error),
            Err(error) if error.redirect_node().is_some() => {}
            Err(error) => WARNED.call_once(|| {
                warn!("cannot tell whether Redis evicts counters: {}", Failure::from(error))
            }),
        }
        Ok(())
    }

    async fn has_lost_canary(
        &mut self,
        shared: &SharedState,
        connection: &mut MultiplexedConnection,
    ) -> Result<bool, RedisError> {
        self.canaries.resize_with(SHARD_SAMPLE_SIZE, || (shared.random_key(), None));
        let lifetime = CANARY_LIFETIME.as_millis() as u64;
        // The check is a write, since a proxy may send a read to a replica that is behind.
        let mut commands = Vec::new();
        for (key, _) in &self.canaries {
            commands.push(cmd("SET").arg((key, 1, "PX", lifetime, "XX")).clone());
            commands.push(cmd("SET").arg((key, 1, "PX", lifetime)).clone());
        }
        let asked = Instant::now();
        let replies = send_all(connection, commands).await?;
        let mut is_lost = false;
        for ((_, written), [found, set]) in self.canaries.iter_mut().zip(replies.as_chunks().0) {
            is_lost |=
                *found == Value::Nil && written.is_some_and(|at| at.elapsed() < CANARY_LIFETIME);
            if *set == Value::Okay {
                *written = Some(asked);
            }
        }
        Ok(is_lost)
    }
}

/// Returns the node's count of evictions. Behind a proxy, it is the highest in a sample of shards.
async fn most_evicted(
    shared: &SharedState,
    connection: &mut MultiplexedConnection,
) -> Result<u64, RedisError> {
    let ask = |_| {
        // Any key leads to some shard.
        let keys =
            if shared.layout() == Layout::Cluster { &[][..] } else { &[shared.random_key()] };
        cmd("EVAL").arg((EVICTED_SCRIPT, keys.len(), keys)).clone()
    };
    let sample = if shared.layout() == Layout::Sharded { SHARD_SAMPLE_SIZE } else { 1 };
    let read = |reply: Value| Ok(u64::from_redis_value(reply.extract_error()?)?);
    let counts = send_all(connection, (0..sample).map(ask)).await?.into_iter().map(read);
    counts.max_by_key(|count| count.as_ref().ok().copied()).unwrap_or(Ok(0))
}
