//! Notices when a node loses keys. No decision can: a lost counter looks like a new user's.

use std::sync::Once;
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{FromRedisValue, RedisError, Value, cmd};
use tracing::warn;

use super::failure::Failure;
use super::site::{Layout, Site};
use super::survey::{SAMPLE, each};
use crate::policy::Timestamp;
use crate::timing::Throttle;

/// A loss in an outage that is longer than this cannot be told from expiry.
const WITNESS_LIFETIME: Duration = Duration::from_secs(600);
/// In a script, since a proxy does not pass `INFO` on.
const EVICTED: &str = "return redis.call('INFO', 'stats'):match('evicted_keys:(%d+)') or '0'";

#[derive(Default)]
pub struct Losses {
    /// Keys that only this replica writes, and when it last did.
    witnesses: Vec<(String, Option<Instant>)>,
    /// The count of evictions that was last reported.
    evicted: u64,
    loss_warning: Throttle,
    eviction_warning: Throttle,
}

impl Losses {
    pub async fn check(
        &mut self,
        site: &Site,
        node: &str,
        connection: &mut MultiplexedConnection,
    ) -> Result<(), RedisError> {
        static WARNED: Once = Once::new();
        // A cluster moves keys with their slots, and one node would refuse most witnesses.
        let is_cluster = site.layout() == Layout::Cluster;
        if !is_cluster
            && self.has_lost_witness(site, connection).await?
            && self.loss_warning.is_due(Timestamp::now())
        {
            warn!(
                %node,
                "the store has lost keys, so their counters have started afresh; it evicts, it was flushed, restarted \
                 or replaced, or a proxy's shards have changed"
            );
        }

        // Witnesses are in use, so eviction may spare them.
        match most_evicted(site, connection).await {
            Ok(evicted)
                if evicted > self.evicted && self.eviction_warning.is_due(Timestamp::now()) =>
            {
                self.evicted = evicted;
                warn!(
                    %node,
                    "Redis has evicted {evicted} keys since it started, and an evicted counter starts afresh; \
                     give it more memory, and `maxmemory-policy noeviction`"
                );
            }
            // A lower count is a restart's, unless it is another shard's.
            Ok(evicted) if site.layout() != Layout::Sharded => {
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

    async fn has_lost_witness(
        &mut self,
        site: &Site,
        connection: &mut MultiplexedConnection,
    ) -> Result<bool, RedisError> {
        self.witnesses.resize_with(SAMPLE, || (site.random_key(), None));
        let lifetime = WITNESS_LIFETIME.as_millis() as u64;
        // It asks by writing, since a proxy may send a read to a replica that is behind.
        let commands = self.witnesses.iter().flat_map(|(key, _)| {
            let set = cmd("SET").arg((key, 1, "PX", lifetime)).clone();
            [set.clone().arg("XX").clone(), set]
        });
        let asked = Instant::now();
        let replies = each(connection, commands).await?;
        let mut is_lost = false;
        for ((_, written), [found, set]) in self.witnesses.iter_mut().zip(replies.as_chunks().0) {
            is_lost |=
                *found == Value::Nil && written.is_some_and(|at| at.elapsed() < WITNESS_LIFETIME);
            if *set == Value::Okay {
                *written = Some(asked);
            }
        }
        Ok(is_lost)
    }
}

/// Behind a proxy, the most that any of a sample of shards reports.
async fn most_evicted(
    site: &Site,
    connection: &mut MultiplexedConnection,
) -> Result<u64, RedisError> {
    let ask = |_| {
        // Any key leads to some shard.
        let route = if site.layout() == Layout::Cluster { &[][..] } else { &[site.random_key()] };
        cmd("EVAL").arg((EVICTED, route.len(), route)).clone()
    };
    let sample = if site.layout() == Layout::Sharded { SAMPLE } else { 1 };
    let read = |reply: Value| Ok(u64::from_redis_value(reply.extract_error()?)?);
    let counts = each(connection, (0..sample).map(ask)).await?.into_iter().map(read);
    counts.max_by_key(|count| count.as_ref().ok().copied()).unwrap_or(Ok(0))
}
