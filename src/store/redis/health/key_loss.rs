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
    /// Checks this many of the canaries, which take turns. Behind a proxy it asks as many shards
    /// for their evictions.
    pub async fn run(
        &mut self,
        shared: &SharedState,
        node: &str,
        connection: &mut MultiplexedConnection,
        sample_size: usize,
    ) -> Result<(), RedisError> {
        static WARNED: Once = Once::new();
        self.canaries.resize_with(SHARD_SAMPLE_SIZE, || (shared.random_key(), None));
        self.canaries.rotate_right(sample_size);
        // A cluster moves keys with their slots, and one node would refuse most canaries.
        let is_cluster = shared.layout() == Layout::Cluster;
        if !is_cluster
            && self.has_lost_canary(connection, sample_size).await?
            && self.loss_warning.is_due(Timestamp::now())
        {
            warn!(
                %node,
                "the store has lost keys, so their counters have started afresh; it evicts, it was flushed, restarted \
                 or replaced, or a proxy's shards have changed"
            );
        }

        // The canaries are in use, so eviction may spare them.
        match most_evicted(shared, connection, sample_size).await {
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
        connection: &mut MultiplexedConnection,
        sample_size: usize,
    ) -> Result<bool, RedisError> {
        let set =
            |key: &str| cmd("SET").arg((key, 1, "PX", CANARY_LIFETIME.as_millis() as u64)).clone();
        let canaries = &mut self.canaries[..sample_size];
        let asked = Instant::now();
        // The check is a write, since a proxy may send a read to a replica that is behind.
        let renewals: Vec<_> = canaries.iter().map(|(key, _)| set(key).arg("XX").clone()).collect();
        let replies = send_all(connection, renewals).await?;

        let mut is_lost = false;
        let mut missing = Vec::new();
        for ((key, written), reply) in canaries.iter_mut().zip(replies) {
            if reply == Value::Okay {
                *written = Some(asked);
            } else if reply == Value::Nil {
                is_lost |= written.is_some_and(|at| at.elapsed() < CANARY_LIFETIME);
                missing.push((set(key), written));
            }
        }
        if !missing.is_empty() {
            let (creations, times): (Vec<_>, Vec<_>) = missing.into_iter().unzip();
            for (written, reply) in times.into_iter().zip(send_all(connection, creations).await?) {
                *written = (reply == Value::Okay).then_some(asked);
            }
        }
        Ok(is_lost)
    }
}

/// Returns the node's count of evictions. Behind a proxy, it is the highest in a sample of shards.
async fn most_evicted(
    shared: &SharedState,
    connection: &mut MultiplexedConnection,
    sample_size: usize,
) -> Result<u64, RedisError> {
    let ask = |_| {
        // Any key leads to some shard.
        let keys =
            if shared.layout() == Layout::Cluster { &[][..] } else { &[shared.random_key()] };
        cmd("EVAL").arg((EVICTED_SCRIPT, keys.len(), keys)).clone()
    };
    let sample = if shared.layout() == Layout::Sharded { sample_size } else { 1 };
    let read = |reply: Value| Ok(u64::from_redis_value(reply.extract_error()?)?);
    let counts = send_all(connection, (0..sample).map(ask)).await?.into_iter().map(read);
    counts.max_by_key(|count| count.as_ref().ok().copied()).unwrap_or(Ok(0))
}
