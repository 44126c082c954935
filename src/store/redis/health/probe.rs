//! Checks that a node takes writes, and sets the store's clock by it. A ping would not do, since a
//! replica or a full Redis still answers one.

use std::sync::Once;

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, RedisError, cmd};
use tokio::time::Instant;
use tracing::warn;

use crate::store::clock::TimeSample;
use crate::store::redis::client::{Failure, error_in, send_all};
use crate::store::redis::clock::parse_time;
use crate::store::redis::detect::SHARD_SAMPLE_SIZE;
use crate::store::redis::shared_state::{Layout, SharedState};

const TIME_SCRIPT: &str = "return redis.call('TIME')";

/// Fails unless the node takes a write to the probe key with this number. Behind a proxy one
/// healthy shard is enough, so that the keys of the other shards fail alone.
///
/// `address` is where the node now is, if that is known.
pub async fn probe(
    shared: &SharedState,
    connection: &mut MultiplexedConnection,
    address: Option<ConnectionAddr>,
    mut key_number: u32,
) -> Result<(), RedisError> {
    static WARNED: Once = Once::new();
    let time = loop {
        match write_and_read_time(shared, connection, key_number).await {
            Err(error)
                if shared.layout() == Layout::Sharded
                    && error.code().is_some()
                    && (key_number as usize) < SHARD_SAMPLE_SIZE =>
            {
                key_number += 1
            }
            result => break result?,
        }
    };
    match time {
        Ok(sample) => shared.clock.correct(&sample),
        Err(error) if error.redirect_node().is_some() => {}
        Err(error) => {
            let fallback = &shared.time_command;
            if let Some(address) = address
                && let Some(sample) =
                    fallback.read(&shared.settings, address, connection, key_number).await
            {
                shared.clock.correct(&sample);
            } else {
                WARNED.call_once(|| {
                    warn!(
                        "cannot read the store's clock, so replicas whose clocks differ may admit too much: {}",
                        Failure::from(error)
                    )
                });
            }
        }
    }
    Ok(())
}

/// The outer result is that of the write, and the inner one that of reading the clock.
async fn write_and_read_time(
    shared: &SharedState,
    connection: &mut MultiplexedConnection,
    key_number: u32,
) -> Result<Result<TimeSample, RedisError>, RedisError> {
    let key = shared.probe_key(key_number);
    let write = cmd("SET").arg((&key, 1, "PX", 1)).clone();
    // A proxy needs a key to route by, but a cluster's node might not own it.
    let keys = if shared.layout() == Layout::Cluster { &[][..] } else { &[key] };
    let read_time = cmd("EVAL").arg((TIME_SCRIPT, keys.len(), keys)).clone();

    let asked = Instant::now();
    let mut replies = send_all(connection, [write, read_time]).await?.into_iter();
    let answered = Instant::now();
    if let Some(error) = error_in(&replies.next().unwrap_or_default())
        && !shared.learn_layout_from(&error)
    {
        return Err(error);
    }
    let time = parse_time(replies.next().unwrap_or_default());
    Ok(time.map(|unix_micros| TimeSample { unix_micros, asked, answered, rank: key_number }))
}
