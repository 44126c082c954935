//! The tests of queueing, failure handling and routing. They run the whole Redis store against the
//! servers in `fake`, on tokio's paused clock, so they start no process and take no real time.

mod breaker;
mod cluster;
mod fake;
mod idle;
mod lane;
mod load;
mod sentinel;

use std::sync::Arc;
use std::time::Duration;

use fake::Server;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{RedisSettings, RedisStore};
use crate::policy::{Algorithm, Cost, Limit, Timestamp, Unit};
use crate::store::{Charge, Key, Role, StoreError};

/// The store's usual timeout. The breaker opens after three of these, and a connection is given up
/// after a second.
const TIMEOUT: Duration = ms(50);

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Lets the store's tasks run for this many milliseconds of the paused clock.
async fn wait(milliseconds: u64) {
    tokio::time::sleep(ms(milliseconds)).await;
}

/// Lets the store's tasks run while the paused clock stands still.
async fn settle_tasks() {
    for _ in 0..20 {
        tokio::task::yield_now().await;
    }
}

/// Returns the future's output, and how long it took on the paused clock.
async fn timed<T>(future: impl Future<Output = T>) -> (T, Duration) {
    let start = Instant::now();
    (future.await, start.elapsed())
}

async fn open(url: &str, servers: &[Server]) -> RedisStore {
    let servers = servers.to_vec();
    let mut settings = RedisSettings::new(url.parse().unwrap(), "weir:".into(), TIMEOUT);
    settings.dial = Some(Arc::new(move |address| fake::dial(&servers, address)));
    RedisStore::open(settings).await.unwrap()
}

/// Returns a store on one plain server.
async fn standalone() -> (RedisStore, Server) {
    let server = Server::new("redis");
    (open("redis://redis", std::slice::from_ref(&server)).await, server)
}

fn key_of(user: &str) -> Key {
    Key::stored(&format!("tf60s@0:test|user~{user}"))
}

/// Adds 1 to a user's fixed window, and returns the new count.
async fn count_within(
    store: &RedisStore,
    user: &str,
    timeout: Duration,
) -> Result<u64, StoreError> {
    let charge = Charge {
        key: key_of(user),
        limit: Limit::new(u32::MAX.into(), Unit::Minute, Algorithm::FixedWindow),
        cost: Cost::Take(1),
        role: Role::Enforce,
        count_denied: true,
        overdraft: false,
        lease: None,
    };
    Ok(store.charge(&[charge], Timestamp(0), timeout).await?[0].used)
}

async fn count(store: &RedisStore, user: &str) -> Result<u64, StoreError> {
    count_within(store, user, TIMEOUT).await
}

/// Queues requests for one user, with a long timeout. The lane runs only once the test awaits.
fn queue(store: &RedisStore, requests: usize) -> Vec<BoxFuture<'_, Result<u64, StoreError>>> {
    let mut answers = Vec::new();
    for _ in 0..requests {
        let mut answer = count_within(store, "ann", ms(60_000)).boxed();
        assert_eq!(answer.as_mut().now_or_never(), None);
        answers.push(answer);
    }
    answers
}

fn is_unavailable(result: &Result<u64, StoreError>) -> bool {
    matches!(result, Err(StoreError::Unavailable(_)))
}

fn failing_nodes(store: &RedisStore) -> Vec<String> {
    store.nodes().into_iter().filter(|node| node.failure.is_some()).map(|node| node.name).collect()
}
