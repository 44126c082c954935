use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::{Ask, PATIENT, T0, ask, open, settle};
use crate::policy::{Algorithm, Cost, Timestamp};
use crate::store::{StoreError, TlsFiles};
use crate::support::redis::{Cluster, Redis};

#[tokio::test]
async fn requests_that_wait_together_travel_together() {
    let (redis, cluster) = (Redis::start(), Cluster::start());
    for (url, nodes) in [(redis.url(), &[redis][..]), (cluster.url(), &cluster.nodes)] {
        let store = open(&url, TlsFiles::default()).await;
        let request = [&ask("hot", 1000, Algorithm::FixedWindow)];
        settle(&store, &request, 0).await;
        nodes.iter().for_each(|node| node.run("CONFIG RESETSTAT"));

        let all = join_all((0..500).map(|_| settle(&store, &request, 0)));
        let outcomes = tokio::task::unconstrained(all).await;
        assert!(outcomes.iter().map(|outcomes| outcomes[0].used).eq(2..=501), "{url}");
        assert_eq!(nodes.iter().map(|node| node.calls("evalsha")).sum::<u64>(), 1, "{url}");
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
async fn a_foreign_value_under_one_key_fails_nothing() {
    let redis = Redis::start();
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

/// On one thread, the lane runs only when this test awaits.
#[tokio::test]
async fn the_queue_is_bounded_and_abandoned_work_is_dropped() {
    let redis = Redis::start();
    let (store, user) =
        (open(&redis.url(), TlsFiles::default()).await, ask("u", 5, Algorithm::FixedWindow));
    let (charges, now) = ([user.at(Timestamp(T0))], Timestamp(T0));
    let abandon =
        || tokio::task::unconstrained(store.charge(&charges, now, PATIENT)).now_or_never();
    assert_eq!(
        std::iter::repeat_with(abandon)
            .take(100_000)
            .position(|answer| answer == Some(Err(StoreError::Overloaded))),
        Some(16_384)
    );

    while abandon().is_some() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    assert_eq!(settle(&store, &[&user], 0).await[0].used, 1);
}

/// Redis 7.2.4 stored such counts when it was handed a number.
#[tokio::test]
async fn a_count_with_an_exponent_goes_on() {
    let redis = Redis::start();
    let store = open(&redis.url(), TlsFiles::default()).await;
    for count_denied in [true, false] {
        let user = Ask { count_denied, ..ask("u", u32::MAX, Algorithm::FixedWindow) };
        let key = format!("weir:v1:{}", user.at(Timestamp(T0)).key);
        redis.run(&format!("SET {key} 1e+9"));
        assert_eq!(settle(&store, &[&user], 0).await[0].used, 1_000_000_001);
        assert_eq!(redis.query::<String>(&format!("GET {key}")), "1000000001");
    }
}
