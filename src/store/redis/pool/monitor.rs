//! The periodic checks of a node. Only its first lane runs them, so their cost does not grow with
//! the number of cores.
//!
//! An idle replica's checks may cost five commands a second in all, with those inside scripts:
//!
//! | Check | Commands | Seconds apart |
//! | --- | --- | --- |
//! | The heartbeat, which is a write | 1 | 1 |
//! | The clock, on one node only | 2 | 2 |
//! | Lost and evicted keys | 3 | 4 |
//! | A plain URL that has moved | 2, and a login | 4 |
//! | Sentinel's master | 1 | 0.6 |
//! | A cluster's slot map | 3, and their logins | 10 |
//!
//! The checks that take many commands guard only decisions, and so run only after some were made.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::RedisError;
use redis::aio::MultiplexedConnection;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::link::Link;
use crate::store::redis::client::Failure;
use crate::store::redis::detect::{self, SHARD_SAMPLE_SIZE};
use crate::store::redis::shared_state::Layout;

const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_CLOCK_READ: u32 = 2;
const TICKS_PER_FULL_CHECK: u32 = 4;

impl Link {
    /// Waits until a heartbeat is due, sends it, and returns how long its round trip took. It finds
    /// a dead connection, or a node that takes no writes, before a request does.
    pub async fn heartbeat(
        &self,
        mut connection: MultiplexedConnection,
    ) -> Result<Duration, Failure> {
        self.wait_for_check(1).await;
        self.with_breaker(Duration::ZERO, async { Ok(self.probe(&mut connection).await?) }).await
    }

    /// Runs the other checks, and ends when the connection should be closed. That is no failure if
    /// new connections reach another server. There is no deadline here, since requests and
    /// heartbeats notice silence.
    pub async fn monitor(&self, connection: MultiplexedConnection) -> Result<(), Failure> {
        if self.leader.is_none() {
            return std::future::pending().await;
        }
        tokio::select! {
            result = self.keep_time(connection.clone()) => result,
            result = self.run_full_checks(connection.clone()) => result,
        }
    }

    async fn keep_time(&self, mut connection: MultiplexedConnection) -> Result<(), Failure> {
        while !self.is_superseded() {
            sleep(TICK * TICKS_PER_CLOCK_READ).await;
            self.read_clock(&mut connection).await?;
        }
        Ok(())
    }

    async fn run_full_checks(&self, mut connection: MultiplexedConnection) -> Result<(), Failure> {
        self.check_key_loss(&mut connection, SHARD_SAMPLE_SIZE).await?;
        loop {
            let is_busy = self.wait_for_check(TICKS_PER_FULL_CHECK).await;
            let sample_size = if is_busy { SHARD_SAMPLE_SIZE } else { 1 };
            self.check_key_loss(&mut connection, sample_size).await?;
            if !self.is_from_url() {
                continue;
            }
            // A proxy may have been given more shards.
            if is_busy && self.shared.layout() == Layout::Standalone {
                detect::detect_layout(&self.shared, &mut connection).await?;
            }
            if timeout(TICK * 2, self.is_replaced(&mut connection)).await.unwrap_or(false) {
                warn!(
                    node = %self.breaker.node,
                    "the store's address now leads to another Redis, so counting moves there; if this repeats, \
                     several servers share the address, and each admits the limit"
                );
                return Ok(());
            }
        }
    }

    /// Waits for this many ticks, or for a multiple of that while a cluster's master is idle. It
    /// returns whether the node was sent any decisions meanwhile.
    async fn wait_for_check(&self, ticks: u32) -> bool {
        let batches = self.node.batches.load(Relaxed);
        let mut rounds = 0;
        loop {
            sleep(TICK * ticks).await;
            rounds += 1;
            let is_busy = self.node.batches.load(Relaxed) != batches;
            if is_busy || rounds >= self.node.idle_slowdown.load(Relaxed) {
                return is_busy;
            }
        }
    }

    async fn check_key_loss(
        &self,
        connection: &mut MultiplexedConnection,
        sample_size: usize,
    ) -> Result<(), RedisError> {
        let Some(leader) = &self.leader else { return Ok(()) };
        let mut check = leader.key_loss.lock().await;
        check.run(&self.shared, &self.breaker.node, connection, sample_size).await
    }

    /// Whether a new connection reaches another server than the current one does. An old master
    /// that was never demoted gives no other sign that its name has moved on.
    async fn is_replaced(&self, current: &mut MultiplexedConnection) -> bool {
        let Some(address) = self.current_address() else { return false };
        let Ok(mut fresh) = self.shared.settings.connect(address).await else { return false };
        detect::reach_different_servers(&self.shared, &mut fresh, current).await.unwrap_or(false)
    }
}
