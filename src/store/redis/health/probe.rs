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
/// It returns the number of the key that took the write.
pub async fn probe(
    shared: &SharedState,
    connection: &mut MultiplexedConnection,
    mut key_number: u32,
) -> Result<u32, RedisError> {
    loop {
        let write = cmd("SET").arg((shared.probe_key(key_number), 1, "PX", 1)).clone();
        let replies = send_all(connection, [write]).await?;
        let Some(error) = replies.first().and_then(error_in) else { return Ok(key_number) };
        if shared.learn_layout_from(&error) {
            return Ok(key_number);
        }
        if shared.layout() != Layout::Sharded || key_number as usize >= SHARD_SAMPLE_SIZE {
            return Err(error);
        }
        key_number += 1;
    }
}

/// Sets the store's clock by the node that has this probe key, unless another node keeps the time.
///
/// `address` is where the node now is, if that is known.
pub async fn read_clock(
    shared: &SharedState,
    connection: &mut MultiplexedConnection,
    address: Option<ConnectionAddr>,
    key_number: u32,
) -> Result<(), RedisError> {
    static WARNED: Once = Once::new();
    if !shared.clock.would_believe(key_number) {
        return Ok(());
    }
    // A proxy needs a key to route by, but a cluster's node might not own it.
    let keys =
        if shared.layout() == Layout::Cluster { &[][..] } else { &[shared.probe_key(key_number)] };
    let read_time = cmd("EVAL").arg((TIME_SCRIPT, keys.len(), keys)).clone();
    let asked = Instant::now();
    let reply = send_all(connection, [read_time]).await?.pop().unwrap_or_default();
    let answered = Instant::now();

    match parse_time(reply) {
        Ok(unix_micros) => {
            shared.clock.correct(&TimeSample { unix_micros, asked, answered, rank: key_number })
        }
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
