//! One suite, run against every store.

mod memory;
mod promises;
mod redis;
mod suite;

use std::sync::Arc;
use std::time::Duration;

use super::{Charge, Key, MemoryStore, Outcome, RedisSettings, RedisStore, Role, Store, TlsFiles};
use crate::policy::{Algorithm, Cost, Entry, Limit, Rule, Step, Timestamp, Unit, ValueTest};
use crate::support::certs::Authority;
use crate::support::proxy::Proxy;
use crate::support::redis::{Cluster, Redis};

/// The start of a minute, an hour, a day and a year.
const T0: u64 = 1_798_761_600_000;
const PATIENT: Duration = Duration::from_secs(30);

/// A user's counter, with one charge on it.
#[derive(Clone, Debug)]
struct Ask {
    user: String,
    limit: Limit,
    cost: Cost,
    role: Role,
    count_denied: bool,
    overdraft: bool,
}

/// Takes one, of `amount` a minute.
fn ask(user: impl ToString, amount: u32, algorithm: Algorithm) -> Ask {
    let limit = Limit::new(amount, Unit::Minute, algorithm);
    Ask {
        user: user.to_string(),
        limit,
        cost: Cost::Take(1),
        role: Role::Enforce,
        count_denied: true,
        overdraft: false,
    }
}

impl Ask {
    fn costing(&self, cost: Cost) -> Self {
        Self { cost, ..self.clone() }
    }

    fn at(&self, now: Timestamp) -> Charge {
        let rule = Rule { steps: [Step::new("user", ValueTest::Any)].into(), ..Rule::default() };
        let key = Key::new("test", &rule, &[Entry::new("user", &self.user)], self.limit, now);
        Charge {
            key,
            limit: self.limit,
            cost: self.cost,
            role: self.role,
            count_denied: self.count_denied,
            overdraft: self.overdraft,
        }
    }
}

/// Settles one request, this many milliseconds after [`T0`].
async fn settle(store: &Store, asks: &[&Ask], elapsed: u64) -> Vec<Outcome> {
    let now = Timestamp(T0 + elapsed);
    store
        .charge(&asks.iter().map(|ask| ask.at(now)).collect::<Vec<_>>(), now, PATIENT)
        .await
        .unwrap()
        .into_vec()
}

fn memory() -> Store {
    Store::Memory(Arc::new(MemoryStore::new(1_000_000)))
}

async fn open(url: &str, tls: TlsFiles) -> Store {
    let settings =
        RedisSettings { tls, ..RedisSettings::new(url.parse().unwrap(), "weir:".into(), PATIENT) };
    Store::Redis(Arc::new(RedisStore::open(settings).await.unwrap()))
}

#[tokio::test(flavor = "multi_thread")]
async fn suite_on_memory() {
    suite::run(&memory()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn suite_on_redis() {
    let redis = Redis::start();
    suite::run(&open(&redis.url(), TlsFiles::default()).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn suite_on_valkey() {
    let valkey = Redis::with("valkey-server", "");
    suite::run(&open(&valkey.url(), TlsFiles::default()).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn suite_over_tls() {
    let authority = Authority::new();
    let (redis, client) = (Redis::over_tls(&authority), authority.issue("weir"));
    let tls = TlsFiles {
        ca: Some(authority.ca.clone().into()),
        identity: Some((client.cert.into(), client.key.into())),
        insecure: false,
    };
    suite::run(&open(&format!("rediss://{}", redis.address()), tls).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn suite_on_a_cluster() {
    let cluster = Cluster::start();
    suite::run(&open(&cluster.url(), TlsFiles::default()).await).await;
    assert!(cluster.nodes.iter().all(|node| node.keys().len() > 100));
}

#[tokio::test(flavor = "multi_thread")]
async fn suite_behind_twemproxy() {
    let proxy = Proxy::twemproxy(false);
    suite::run(&open(&proxy.url(), TlsFiles::default()).await).await;
    assert!(proxy.shards.iter().all(|shard| shard.keys().len() > 100));
}
