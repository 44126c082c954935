//! Reads the store's clock with a plain `TIME`, where a script may not call it.
//!
//! The script is the first choice, because a proxy routes it by a key and so always to one shard.

use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, FromRedisValue, RedisError, Value, cmd};
use tokio::sync::Mutex;

use super::connect::RedisSettings;
use crate::store::clock::Reading;

const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct PlainTime(Mutex<Support>);

#[derive(Default)]
enum Support {
    #[default]
    Untried,
    Works,
    FailedAt(Instant),
}

impl PlainTime {
    /// Returns `None` if the store refuses this too. `connection` leads to `address`.
    pub async fn read(
        &self,
        settings: &RedisSettings,
        address: ConnectionAddr,
        connection: &mut MultiplexedConnection,
        rank: u32,
    ) -> Option<Reading> {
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
        let works = settings.patiently(trial).await.is_ok();
        *support = if works { Support::Works } else { Support::FailedAt(Instant::now()) };
        works
    }
}

async fn ask(connection: &mut MultiplexedConnection, rank: u32) -> Result<Reading, RedisError> {
    let asked = Instant::now();
    let unix_micros = unix_micros(cmd("TIME").query_async(connection).await?)?;
    Ok(Reading { unix_micros, asked, answered: Instant::now(), rank })
}

/// Decodes the reply to `TIME`.
pub fn unix_micros(reply: Value) -> Result<i64, RedisError> {
    let (seconds, micros) = <(u32, u32)>::from_redis_value(reply.extract_error()?)?;
    Ok(i64::from(seconds) * 1_000_000 + i64::from(micros))
}
