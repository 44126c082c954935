//! Layout detection: finds out what is behind an address by how it behaves.
//!
//! Asking would not do. Envoy's proxy passes the question to a shard, which answers that it is one
//! plain Redis.

use redis::aio::MultiplexedConnection;
use redis::{Cmd, RedisError, Value, cmd};

use super::client::{error_in, send_all};
use super::shared_state::{Layout, SharedState};

/// This many random keys reach more than one shard. Two shards would have them all on one side
/// once in eight million tries.
pub const SHARD_SAMPLE_SIZE: usize = 24;
const KEY_LIFETIME_MS: u64 = 5000;

const COUNT_KEYS_SCRIPT: &str = include_str!("detect.lua");

/// Writes some keys one by one, has one script count them all, and records what that shows.
pub async fn detect_layout(
    shared: &SharedState,
    connection: &mut MultiplexedConnection,
) -> Result<(), RedisError> {
    let keys: Vec<String> = (0..SHARD_SAMPLE_SIZE).map(|_| shared.random_key()).collect();
    let mut commands: Vec<Cmd> = keys.iter().map(|key| set(key)).collect();
    commands.push(count(&keys));
    let mut replies = send_all(connection, commands).await?;

    // Every error is examined, since a redirect may follow another error.
    let mut is_known = false;
    for error in replies.iter().filter_map(error_in) {
        is_known |= shared.learn_layout_from(&error);
    }
    if is_known {
        return Ok(());
    }

    let count_reply = replies.pop().unwrap_or_default();
    let write_errors: Vec<_> = replies.iter().filter_map(error_in).collect();
    let is_sharded = match write_errors.first() {
        // One server refuses only some writes when it fills up between them.
        Some(first) if write_errors.len() == SHARD_SAMPLE_SIZE || first.code() == Some("OOM") => {
            return Err(first.clone());
        }
        Some(_) => true,
        None => match count_reply.extract_error() {
            Ok(seen) => {
                let seen: usize = redis::from_redis_value(seen)?;
                seen < SHARD_SAMPLE_SIZE && count_existing(connection, &keys).await? > seen
            }
            Err(_) if takes_only_one_key(connection, &keys).await? => true,
            Err(error) => return Err(error),
        },
    };
    if is_sharded {
        shared.advance_layout(Layout::Sharded);
    }
    Ok(())
}

/// Whether two connections reach different data.
pub async fn reach_different_servers(
    shared: &SharedState,
    one: &mut MultiplexedConnection,
    other: &mut MultiplexedConnection,
) -> Result<bool, RedisError> {
    let key = shared.random_key();
    set(&key).exec_async(one).await?;
    let second = cmd("SET").arg((&key, 2, "PX", KEY_LIFETIME_MS, "NX")).clone();
    if second.query_async::<Value>(other).await? != Value::Okay {
        return Ok(false);
    }
    // One server may have evicted the key between the writes, but only two can hold both values.
    let (value,): (Option<u8>,) = cmd("MGET").arg(&key).query_async(one).await?;
    Ok(value == Some(1))
}

/// Recognises a refusal of keys on several shards, whatever its words: the same script runs with
/// one key, and is refused again with many.
async fn takes_only_one_key(
    connection: &mut MultiplexedConnection,
    keys: &[String],
) -> Result<bool, RedisError> {
    let replies = send_all(connection, [count(&keys[..1]), count(keys)]).await?;
    Ok(matches!(replies[..], [Value::Int(_), Value::ServerError(_)]))
}

/// Counts the keys one by one, which tells keys on other shards from keys that were evicted. It
/// writes, since a proxy may send a read to a replica that is behind.
async fn count_existing(
    connection: &mut MultiplexedConnection,
    keys: &[String],
) -> Result<usize, RedisError> {
    let overwrites: Vec<Cmd> = keys.iter().map(|key| set(key).arg("XX").clone()).collect();
    let replies = send_all(connection, overwrites).await?;
    Ok(replies.iter().filter(|reply| **reply == Value::Okay).count())
}

fn count(keys: &[String]) -> Cmd {
    cmd("EVAL").arg((COUNT_KEYS_SCRIPT, keys.len(), keys)).clone()
}

fn set(key: &str) -> Cmd {
    cmd("SET").arg((key, 1, "PX", KEY_LIFETIME_MS)).clone()
}
