//! Finds out what is behind an address, by what it does. To ask would not do: Envoy's proxy passes
//! the question to a shard, which answers that it is one plain Redis.

use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{Cmd, Pipeline, RedisError, Value, cmd};

use super::site::{Layout, Site};
use super::time;
use crate::store::clock::Reading;

/// Two shards would have all of these on one side once in eight million tries.
pub const SAMPLE: usize = 24;
const LIFETIME: Duration = Duration::from_secs(5);

const COUNT_KEYS: &str = include_str!("count.lua");
const TIME: &str = "return redis.call('TIME')";

/// Writes some keys one by one, and has one script look for them all.
pub async fn layout(site: &Site, connection: &mut MultiplexedConnection) -> Result<(), RedisError> {
    let keys: Vec<String> = (0..SAMPLE).map(|_| site.random_key()).collect();
    let mut replies =
        each(connection, keys.iter().map(|key| set(key)).chain([count(&keys)])).await?;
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
        None => match seen.unwrap_or_default().extract_error() {
            Ok(seen) => {
                let seen: usize = redis::from_redis_value(seen)?;
                if seen < SAMPLE && still_there(connection, &keys).await? > seen {
                    site.found(Layout::Sharded);
                }
            }
            Err(_) if takes_only_one_key(connection, &keys).await? => site.found(Layout::Sharded),
            Err(error) => return Err(error),
        },
    }
    Ok(())
}

/// Recognises a refusal of keys on several shards, whatever its words: the same script runs with
/// one key, and is refused again with many.
async fn takes_only_one_key(
    connection: &mut MultiplexedConnection,
    keys: &[String],
) -> Result<bool, RedisError> {
    let replies = each(connection, [count(&keys[..1]), count(keys)].into_iter()).await?;
    Ok(matches!(replies[..], [Value::Int(_), Value::ServerError(_)]))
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
    let unix_micros = time::unix_micros(replies.next().unwrap_or_default());
    Ok(unix_micros.map(|unix_micros| Reading { unix_micros, asked, answered, rank: probe }))
}

fn count(keys: &[String]) -> Cmd {
    cmd("EVAL").arg((COUNT_KEYS, keys.len(), keys)).clone()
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
