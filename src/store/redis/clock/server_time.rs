//! Reads the store's clock with a plain `TIME`, where a script may not call it.
//!
//! The script is the first choice, because a proxy routes it by a key and so always to one shard.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, FromRedisValue, RedisError, Value, cmd};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::store::clock::TimeSample;
use crate::store::redis::client::RedisSettings;

const RETRY_AFTER: Duration = Duration::from_secs(10);

/// Sends `TIME`, and remembers whether the store supports it.
#[derive(Default)]
pub struct TimeCommand(Mutex<Support>);

#[derive(Default)]
enum Support {
    #[default]
    Untried,
    Works,
    FailedAt(Instant),
}

impl TimeCommand {
    /// Returns `None` if the store refuses this too. `connection` leads to `address`.
    pub async fn read(
        &self,
        settings: &RedisSettings,
        address: ConnectionAddr,
        connection: &mut MultiplexedConnection,
        rank: u32,
    ) -> Option<TimeSample> {
        if !self.is_supported(settings, address).await {
            return None;
        }
        ask(connection, rank).await.ok()
    }

    /// The trial has a connection of its own, because twemproxy hangs up on a command that it does
    /// not know, and that would fail the decisions on the same connection.
    async fn is_supported(&self, settings: &RedisSettings, address: ConnectionAddr) -> bool {
        let mut support = self.0.lock().await;
        match *support {
            Support::Works => return true,
            Support::FailedAt(time) if time.elapsed() < RETRY_AFTER => return false,
            Support::FailedAt(_) | Support::Untried => {}
        }
        let trial = async { Ok(ask(&mut settings.connect(address).await?, 0).await?) };
        let works = settings.with_timeout(trial).await.is_ok();
        *support = if works { Support::Works } else { Support::FailedAt(Instant::now()) };
        works
    }
}

async fn ask(connection: &mut MultiplexedConnection, rank: u32) -> Result<TimeSample, RedisError> {
    let asked = Instant::now();
    let unix_micros = parse_time(cmd("TIME").query_async(connection).await?)?;
    Ok(TimeSample { unix_micros, asked, answered: Instant::now(), rank })
}

/// Decodes the reply to `TIME` into Unix microseconds.
pub fn parse_time(reply: Value) -> Result<i64, RedisError> {
    let (seconds, micros) = <(u32, u32)>::from_redis_value(reply.extract_error()?)?;
    Ok(i64::from(seconds) * 1_000_000 + i64::from(micros))
}
