//! Tests of what needs a moved clock, or a look at the stored form. The routes are tested end to end.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::{Actor, Admin, Modes};
use crate::limiter::{Limiter, Options};
use crate::policy::{Entry, Request, SafeText, Timestamp};
use crate::registry::{Registry, RuntimeLimit, Subject, SubjectType};
use crate::store::{Cursor, MemoryStore, RedisSettings, RedisStore, Store, Write};
use crate::support::redis::Redis;

const ACTOR: Actor<'_> = Actor { who: "ops", why: Some("a test") };

fn admin(store: &Store) -> Admin {
    Admin::new(store.clone(), None, Arc::new(Registry::default()), Arc::default(), Modes::default())
}

async fn both_stores(redis: &Redis) -> [Store; 2] {
    let settings =
        RedisSettings::new(redis.url().parse().unwrap(), "weir:".into(), Duration::from_secs(30));
    [
        Store::Memory(Arc::new(MemoryStore::new(1000))),
        Store::Redis(Arc::new(RedisStore::open(settings).await.unwrap())),
    ]
}

#[tokio::test]
async fn a_quota_starts_afresh_when_the_month_ends() {
    let redis = Redis::start();
    for store in both_stores(&redis).await {
        let admin = admin(&store);
        let options = Options { store_timeout: Duration::from_secs(30), ..Options::default() };
        let limiter = Limiter::new(
            Arc::new(ArcSwap::default()),
            admin.usage.registry.clone(),
            store,
            None,
            options,
        );
        let request =
            Request { hits_addend: 60, ..Request::new("app", [vec![Entry::new("api_key", "k")]]) };
        let (last_moment, march) = (
            Timestamp::parse("2028-02-29T23:59:59.999Z"),
            Timestamp::parse("2028-03-01T00:00:00Z"),
        );
        admin.changes.set_tier("k", "free", ACTOR).await.unwrap();

        for (now, denied) in
            [(Timestamp::parse("2028-02-01T00:00:00Z"), false), (last_moment, true), (march, false)]
        {
            let snapshot = limiter.snapshot(&request);
            let verdict = limiter.decide(&snapshot, now, None).await.verdict;
            assert_eq!(verdict.unwrap().is_denied(), denied);
        }
        let quota = admin.usage.quota("k", last_moment).await.unwrap();
        assert_eq!((quota.usage, quota.remaining, quota.reset_at), (60, 40, march.to_utc()));
        assert_eq!(
            admin.usage.quota("k", march).await.unwrap().reset_at,
            Timestamp::parse("2028-04-01T00:00:00Z").to_utc()
        );
    }
}

#[tokio::test]
async fn an_entry_covers_each_spelling_until_it_expires_and_is_then_purged() {
    let redis = Redis::start();
    for store in both_stores(&redis).await {
        let (admin, now, expiry) = (admin(&store), Timestamp(1_000_000), Timestamp(2_000_000));
        for range in ["::ffff:192.0.2.77/120", "2001:DB8:0::1"] {
            admin
                .changes
                .allow(
                    &Subject::parse(SubjectType::Ip, range).unwrap(),
                    Some(expiry.to_utc()),
                    ACTOR,
                    now,
                )
                .await
                .unwrap();
        }
        let covers = |address: &str, now| {
            admin.usage.registry.is_allowlisted(
                &Request::new("app", [vec![Entry::new("remote_address", address)]]),
                now,
            )
        };
        for address in [
            "192.0.2.0",
            "192.0.2.255:80",
            "::ffff:c000:201",
            "[2001:db8::1]",
            "2001:0db8:0:0:0:0:0:1%eth0",
        ] {
            assert!(
                covers(address, Timestamp(expiry.0 - 1)) && !covers(address, expiry),
                "{address}"
            );
        }
        assert!(
            ["192.0.3.0", "2001:db8::2", "192.0.2.0/24", ""]
                .iter()
                .all(|address| !covers(address, now))
        );

        // A renewal that this replica has not heard of must survive its purge.
        self::admin(&store)
            .changes
            .allow(&Subject::parse(SubjectType::Ip, "192.0.2.0/24").unwrap(), None, ACTOR, now)
            .await
            .unwrap();
        admin.sync.purge(expiry).await;
        let left = store.changes(&Cursor::default()).await.unwrap().records;
        assert_eq!(
            left.iter()
                .filter(|(_, value)| value.is_some())
                .map(|(name, _)| name)
                .collect::<Vec<_>>(),
            ["allow/ip/192.0.2.0/24"]
        );
    }
}

#[tokio::test]
async fn a_replica_that_fell_behind_the_feed_catches_up() {
    let redis = Redis::start();
    for store in both_stores(&redis).await {
        let (ahead, behind) = (admin(&store), admin(&store));
        behind
            .changes
            .set_limit(&RuntimeLimit { id: "gone".into(), period: 1, limit: 1 }, ACTOR)
            .await
            .unwrap();
        ahead.changes.delete_limit("gone", ACTOR).await.unwrap();
        let value = Some(r#"{"tier":"gold","limit":7}"#.to_owned());
        for key in 0..10_500 {
            store
                .write(Write { name: format!("quota/{key}"), value: value.clone(), only_if: None })
                .await
                .unwrap();
        }
        let quotas = behind.usage.quotas(Timestamp(0)).await.unwrap();
        assert_eq!(
            (quotas.len(), quotas[0].limit, behind.changes.limits().unwrap().len()),
            (10_500, 7, 0)
        );
    }
}

/// These are in users' Redis. To change them is to lose their records.
#[tokio::test]
async fn version_1_records_are_read() {
    let redis = Redis::start();
    for (name, json) in [
        ("limit/a/b", r#"{"id":"a/b","period":90,"limit":3}"#),
        ("quota/k", r#"{"tier":"starter","limit":5}"#),
        (
            "allow/user_id/ann",
            r#"{"id":"alw_1","type":"user_id","identifier":"ann","reason":"r","expires_at":null,"created_at":"2026-12-20T00:00:00Z","created_by":"ops"}"#,
        ),
        ("future/thing", "{}"),
    ] {
        redis.run(&format!("HSET weir:v1:{{admin}}:records {name} {json}"));
    }
    redis.run("SET weir:v1:qf1mo@1798761600:quotas|api_key~k 42");
    let [_, store] = both_stores(&redis).await;
    let (admin, now) = (admin(&store), Timestamp::parse("2027-01-15T00:00:00Z"));
    assert_eq!(admin.sync.run_once().await.unwrap(), [SafeText::public("future/…5de94d691ae3")]);
    assert_eq!(
        admin.changes.limits().unwrap(),
        [RuntimeLimit { id: "a/b".into(), period: 90, limit: 3 }]
    );
    assert_eq!(admin.changes.allowlist(now).await.unwrap()[0].created_by, "ops");
    assert_eq!(admin.usage.quota("k", now).await.unwrap().remaining, 958);
}
