//! The tests that start a real Redis, Valkey or proxy.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;

use super::{LONG_TIMEOUT, T0, TestCharge, ask, leases, memory, settle, suite};
use crate::policy::{Algorithm, Cost, Limit, Timestamp, Unit};
use crate::store::{
    FoundCounter, Lease, RedisSettings, RedisStore, Role, Selector, Store, TlsFiles,
};
use crate::support::certs::Authority;
use crate::support::proxy::Proxy;
use crate::support::redis::{Cluster, Redis};

async fn open(url: &str, tls: TlsFiles) -> Store {
    let settings = RedisSettings {
        tls,
        ..RedisSettings::new(url.parse().unwrap(), "weir:".into(), LONG_TIMEOUT)
    };
    Store::Redis(Arc::new(RedisStore::open(settings).await.unwrap()))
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

#[tokio::test]
async fn requests_that_wait_together_travel_together() {
    let (redis, cluster) = (Redis::start(), Cluster::start());
    for (url, nodes) in [(redis.url(), &[redis][..]), (cluster.url(), &cluster.nodes)] {
        let store = open(&url, TlsFiles::default()).await;
        let request = [&ask("hot", 1000, Algorithm::FixedWindow)];
        settle(&store, &request, 0).await;
        for node in nodes {
            node.run("CONFIG RESETSTAT");
        }

        let all = join_all((0..500).map(|_| settle(&store, &request, 0)));
        let outcomes = tokio::task::unconstrained(all).await;
        assert!(outcomes.iter().map(|outcomes| outcomes[0].used).eq(2..=501), "{url}");
        let calls = |command| nodes.iter().map(|node| node.calls(command)).sum::<u64>();
        assert_eq!((calls("evalsha"), calls("incrby")), (1, 1), "{url}");
    }
}

/// A batch keeps the order of requests that have the same strategy, so each batch here has one kind.
#[tokio::test]
async fn a_batch_of_fixed_windows_is_answered_as_its_requests_would_be_in_turn() {
    let redis = Redis::start();
    let (store, reference) = (open(&redis.url(), TlsFiles::default()).await, memory());
    let mut random = fastrand::Rng::with_seed(7);
    for round in 0..60 {
        let request = |_| {
            let mut users = random.choose_multiple(0..12_u32, 3);
            users.truncate(random.usize(1..=3));
            let one = |(index, user)| {
                let is_take = round % 2 == 0 && (index == 0 || random.bool());
                TestCharge {
                    cost: Cost::Take([1, 1, 1, 4, u32::MAX.into()][random.usize(..5)]),
                    count_denied: !is_take,
                    role: if is_take || random.bool() { Role::Enforce } else { Role::Observe },
                    ..ask(format!("{round} {user}"), 2 * user, Algorithm::FixedWindow)
                }
            };
            users.into_iter().enumerate().map(one).collect()
        };
        let requests: Vec<Vec<TestCharge>> = (0..40).map(request).collect();
        let requests: Vec<Vec<&TestCharge>> =
            requests.iter().map(|asks| asks.iter().collect()).collect();
        let all = |store| {
            tokio::task::unconstrained(join_all(
                requests.iter().map(move |asks| settle(store, asks, 0)),
            ))
        };
        assert_eq!(all(&store).await, all(&reference).await, "round {round}");
    }
    assert!(redis.keys().iter().all(|key| redis.query::<i64>(&format!("PTTL {key}")) > 0));
}

#[tokio::test]
async fn a_counter_that_redis_has_lost_is_made_again_with_its_lifetime() {
    let node = Cluster::of_one();
    let (store, user) =
        (open(&node.url(), TlsFiles::default()).await, ask("u", 5, Algorithm::FixedWindow));
    let key = format!("weir:v1:{}", user.at(Timestamp(T0)).key);
    for expiries in [1, 2] {
        node.run(&format!("DEL {key}"));
        assert_eq!(settle(&store, &[&user], 0).await[0].used, 1);
        assert_eq!(settle(&store, &[&user], 0).await[0].used, 2);
        assert!((30_000..=62_000).contains(&node.query::<i64>(&format!("PTTL {key}"))));
        assert_eq!(node.calls("pexpire"), expiries);
    }
}

#[tokio::test]
async fn the_first_calls_find_their_scripts_on_every_topology() {
    let (redis, cluster, proxy) = (Redis::start(), Cluster::start(), Proxy::twemproxy(false));
    for (url, nodes) in
        [(redis.url(), &[redis][..]), (cluster.url(), &cluster.nodes), (proxy.url(), &proxy.shards)]
    {
        let store = open(&url, TlsFiles::default()).await;
        for user in 0..30 {
            for algorithm in Algorithm::ALL {
                settle(&store, &[&ask(format!("{user} {user}"), 5, algorithm)], 0).await;
            }
        }
        for node in nodes {
            assert!(!node.query::<String>("INFO errorstats").contains("NOSCRIPT"), "{url}");
        }
    }
}

#[tokio::test]
async fn without_the_clock_a_script_repairs_only_what_no_delay_explains() {
    let redis = Redis::with("redis-server", "user default on nopass ~* +@all -time");
    let store = open(&redis.url(), TlsFiles::default()).await;
    for (algorithm, wait) in [(Algorithm::SlidingWindow, 63_000), (Algorithm::TokenBucket, 60_000)]
    {
        for (ahead, expected) in [(18_000, 18_000 + wait), (2_400_000, wait)] {
            let user = ask(ahead, 1, algorithm);
            settle(&store, &[&user], ahead).await;
            settle(&store, &[&user], 0).await;
            let is_free =
                async |at| !settle(&store, &[&user.costing(Cost::Check)], at).await[0].over;
            assert!(
                !is_free(expected - 1).await && is_free(expected).await,
                "{algorithm:?} {ahead}"
            );
        }
    }
}

/// These bytes are in users' Redis. To change them is to lose their counts.
#[tokio::test]
async fn version_1_values_are_fixed_and_every_key_expires() {
    let redis = Redis::start();
    let store = open(&redis.url(), TlsFiles::default()).await;
    for algorithm in Algorithm::ALL {
        settle(&store, &[&ask("u", 5, algorithm).costing(Cost::Take(2))], 0).await;
    }
    let stored = |key: &String| {
        assert!((30_000..=65_000).contains(&redis.query::<i64>(&format!("PTTL {key}"))), "{key}");
        (key.clone(), redis.query::<Vec<u8>>(&format!("GET {key}")))
    };
    let (two, slot) = (&2_u32.to_le_bytes()[..], (T0 / 3000) as f64);
    assert_eq!(
        redis.keys().iter().map(stored).collect::<Vec<_>>(),
        [
            (
                "weir:v1:tb60s:test|user~u".into(),
                [120_000_f64.to_le_bytes(), (T0 as f64).to_le_bytes()].concat()
            ),
            ("weir:v1:tf60s@1798761600:test|user~u".into(), b"2".to_vec()),
            ("weir:v1:ts60s:test|user~u".into(), [two, &slot.to_le_bytes(), two].concat()),
        ]
    );
}

#[tokio::test]
async fn version_1_of_a_set_of_leases_is_fixed_and_replaces_a_foreign_value() {
    let redis = Redis::start();
    let store = open(&redis.url(), TlsFiles::default()).await;
    let key = "weir:v1:tl:test|user~u";
    redis.run(&format!("SET {key} junk"));
    let secret = 0x0102_0304_0506_0708.try_into().unwrap();
    let lease = Lease { taken_at: Timestamp(T0), amount: 60, timeout_ms: 256, secret };
    assert_eq!(settle(&store, &[&leases::take("u", 1, lease)], 0).await[0].used, 1);
    let member =
        b"\x01\x01\xa2\xce\x8b\xd4\x00\0\0\0\x3c\0\0\x01\0\x01\x02\x03\x04\x05\x06\x07\x08";
    let stored: Vec<(Vec<u8>, f64)> = redis.query(&format!("ZRANGE {key} 0 -1 WITHSCORES"));
    assert_eq!(stored, [(member.to_vec(), (T0 + 256) as f64)]);
    assert!((3_500_000..=3_600_256).contains(&redis.query::<i64>(&format!("PTTL {key}"))));
}

#[tokio::test]
async fn a_foreign_value_under_one_key_fails_nothing() {
    for redis in [Redis::start(), Cluster::of_one()] {
        let store = open(&redis.url(), TlsFiles::default()).await;
        for algorithm in Algorithm::ALL {
            let user = ask("u", 5, algorithm);
            let key = format!("weir:v1:{}", user.at(Timestamp(T0)).key);
            for damage in [format!("LPUSH {key} x"), format!("SET {key} junk!")] {
                redis.run(&damage);
                assert_eq!(settle(&store, &[&user], 0).await[0].used, 1);
                assert_eq!(settle(&store, &[&user], 0).await[0].used, 2);
            }
        }
    }
}

/// Redis 7.2.4 stored a count with an exponent when it was handed a number.
#[tokio::test]
async fn a_count_with_an_exponent_or_at_the_top_goes_on() {
    for redis in [Redis::start(), Cluster::of_one()] {
        let store = open(&redis.url(), TlsFiles::default()).await;
        for count_denied in [true, false] {
            let user = TestCharge { count_denied, ..ask("u", u32::MAX, Algorithm::FixedWindow) };
            let key = format!("weir:v1:{}", user.at(Timestamp(T0)).key);
            redis.run(&format!("SET {key} 1e+9"));
            assert_eq!(settle(&store, &[&user], 0).await[0].used, 1_000_000_001);
            assert_eq!(redis.query::<String>(&format!("GET {key}")), "1000000001");

            for top in [i64::MAX - 1, i64::MAX] {
                redis.run(&format!("SET {key} {top}"));
                let outcome = settle(&store, &[&user], 0).await[0];
                assert_eq!((outcome.over, outcome.used), (true, 1 << 52));
            }
        }
    }
}

#[tokio::test]
async fn a_sliding_window_gets_a_new_lifetime_with_each_slot() {
    let redis = Redis::start();
    let (store, user) =
        (open(&redis.url(), TlsFiles::default()).await, ask("u", 9, Algorithm::SlidingWindow));
    let key = format!("weir:v1:{}", user.at(Timestamp(T0)).key);
    // The first of each batch opens a slot, or joins one that is open.
    for (elapsed, expected) in [(0, 50_000..65_001), (1, 1..40_001), (3000, 50_000..65_001)] {
        redis.run(&format!("PEXPIRE {key} 40000"));
        let request = [&user];
        join_all([(); 2].map(|()| settle(&store, &request, elapsed))).await;
        assert!(expected.contains(&redis.query::<i64>(&format!("PTTL {key}"))), "{elapsed}");
    }
}

#[tokio::test]
async fn a_search_finds_a_counter_of_any_period() {
    let redis = Redis::start();
    let store = open(&redis.url(), TlsFiles::default()).await;
    let mut limits = HashMap::new();
    for unit in [Unit::Second, Unit::Minute, Unit::Hour, Unit::Year] {
        for algorithm in Algorithm::ALL {
            let user =
                TestCharge { limit: Limit::new(5, unit, algorithm), ..ask("u", 5, algorithm) };
            settle(&store, &[&user], 0).await;
            let key = user.at(Timestamp(T0)).key;
            redis.run(&format!("PERSIST weir:v1:{key}"));
            limits.insert(key, user.limit);
        }
    }
    let mut used = Vec::new();
    let take = |found: FoundCounter| {
        used.extend(limits.get(&found.key).map(|limit| found.usage(*limit, Timestamp(T0)).used))
    };
    assert_eq!(store.search(&Selector::default(), LONG_TIMEOUT, take).await, Ok(true));
    assert_eq!(used, [1; 12]);
}
