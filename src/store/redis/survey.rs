//! Finds out what is behind an address, by what it does. To ask would not do: Envoy's proxy passes
//! the question to a shard, which answers that it is one plain Redis.

use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, Pipeline, RedisError, Value, cmd};

use super::site::{Layout, Site};
use crate::store::clock::Reading;

/// Two shards would have all of these on one side once in eight million tries.
pub const SAMPLE: usize = 24;
const LIFETIME: Duration = Duration::from_secs(5);

const COUNT_KEYS: &str = include_str!("count.lua");
const TIME: &str = "return redis.call('TIME')";

/// Writes some keys one by one, and has one script look for them all.
pub async fn layout(site: &Site, connection: &mut MultiplexedConnection) -> Result<(), RedisError> {
    let keys: Vec<String> = (0..SAMPLE).map(|_| site.random_key()).collect();
    let count = cmd("EVAL").arg((COUNT_KEYS, keys.len(), &keys)).clone();
    let mut replies = each(connection, keys.iter().map(|key| set(key)).chain([count])).await?;
    // All of them, since a redirect may follow another error.
    if replies.iter().filter_map(error).filter(|error| site.learn_from(error)).count() > 0 {
        return Ok(());
    }

    let (seen, refusals) = (replies.pop(), replies.iter().filter_map(error).collect::<Vec<_>>());
    match refusals.first() {
        // One server refuses only some writes when it fills up between them.
        Some(first) if refusals.len() == SAMPLE || first.code() == Some("OOM") => {
            return Err(first.clone());
        }
        Some(_) => site.found(Layout::Sharded),
        None => {
            let seen: usize = redis::from_redis_value(seen.unwrap_or_default().extract_error()?)?;
            if seen < SAMPLE && still_there(connection, &keys).await? > seen {
                site.found(Layout::Sharded);
            }
        }
    }
    Ok(())
}

/// Tells keys on other shards from keys that were evicted. It writes, since a proxy may send a read
/// to a replica that is behind.
async fn still_there(
    connection: &mut MultiplexedConnection,
    keys: &[String],
) -> Result<usize, RedisError> {
    let replies = each(connection, keys.iter().map(|key| set(key).arg("XX").clone())).await?;
    Ok(replies.iter().filter(|reply| **reply == Value::Okay).count())
}

/// Whether two connections reach different data.
pub async fn are_apart(
    site: &Site,
    one: &mut MultiplexedConnection,
    other: &mut MultiplexedConnection,
) -> Result<bool, RedisError> {
    let key = site.random_key();
    set(&key).exec_async(one).await?;
    Ok(set(&key).arg("NX").query_async::<Value>(other).await? == Value::Okay)
}

/// Fails unless the node of this probe key takes a write: a replica, or a full Redis, still answers
/// a ping. The inner result is its clock.
pub async fn health(
    site: &Site,
    connection: &mut MultiplexedConnection,
    probe: u32,
) -> Result<Result<Reading, RedisError>, RedisError> {
    let (key, is_cluster) = (site.probe_key(probe), site.layout() == Layout::Cluster);
    let write = cmd("SET").arg((&key, 1, "PX", 1)).clone();
    // A proxy needs a key to route by, and a cluster's node might not own it.
    let route = if is_cluster { &[][..] } else { &[key] };
    let time = cmd("EVAL").arg((TIME, route.len(), route)).clone();

    let asked = Instant::now();
    let mut replies = each(connection, [write, time].into_iter()).await?.into_iter();
    let answered = Instant::now();
    if let Some(error) = replies.next().as_ref().and_then(error).filter(|e| !site.learn_from(e)) {
        return Err(error);
    }
    let read = |reply: Value| {
        let (seconds, micros) = <(u32, u32)>::from_redis_value(reply.extract_error()?)?;
        let unix_micros = i64::from(seconds) * 1_000_000 + i64::from(micros);
        Ok(Reading { unix_micros, asked, answered, rank: probe })
    };
    Ok(read(replies.next().unwrap_or_default()))
}

fn set(key: &str) -> Cmd {
    cmd("SET").arg((key, 1, "PX", LIFETIME.as_millis() as u64)).clone()
}

/// One round trip, with a reply or an error for each command.
pub async fn each(
    connection: &mut MultiplexedConnection,
    commands: impl Iterator<Item = Cmd>,
) -> Result<Vec<Value>, RedisError> {
    let mut pipeline = Pipeline::new();
    commands.for_each(|command| _ = pipeline.add_command(command));
    connection.send_packed_commands(&pipeline, 0, pipeline.len()).await
}

fn error(reply: &Value) -> Option<RedisError> {
    match reply {
        Value::ServerError(error) => Some(error.clone().into()),
        _ => None,
    }
}
