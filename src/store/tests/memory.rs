use std::collections::BTreeMap;
use std::time::Instant;

use super::{LONG_TIMEOUT, T0, TestCharge, ask};
use crate::policy::{Algorithm, Cost, Timestamp, Unit};
use crate::store::{MemoryStore, Note, Selector};

fn used(store: &MemoryStore, ask: &TestCharge, elapsed: u64) -> u64 {
    let now = Timestamp(T0 + elapsed);
    store.charge(&[ask.at(now)], now)[0].used
}

#[test]
fn a_sweep_removes_only_what_has_expired() {
    let store = MemoryStore::new(1_000_000);
    for user in 0..3000 {
        used(&store, &ask(user, 1, Algorithm::ALL[user % Algorithm::ALL.len()]), 0);
    }
    for (elapsed, live) in [(59_999, 3000), (61_000, 1000), (64_000, 0)] {
        store.sweep(Timestamp(T0 + elapsed));
        assert_eq!(store.live_counters(), live);
    }
}

#[test]
fn a_flood_of_new_keys_is_bounded_and_does_not_reset_a_heavy_user() {
    for bound in [1000, 20_000] {
        let (store, heavy) = (MemoryStore::new(bound), ask("heavy", 2, Algorithm::FixedWindow));
        assert_eq!((0..3).map(|_| used(&store, &heavy, 0)).max(), Some(3));
        for user in 0..bound * 3 {
            used(&store, &ask(user, 2, Algorithm::FixedWindow), 0);
            assert!(store.live_counters() <= bound);
        }
        assert_eq!(store.evictions() as usize + store.live_counters(), bound * 3 + 1);
        assert_eq!(used(&store, &heavy, 0), 4);
    }
}

#[test]
fn expired_counters_go_before_any_live_one() {
    let store = MemoryStore::new(100);
    let mut daily = ask("daily", 5, Algorithm::FixedWindow);
    daily.limit.period = Unit::Day.into();
    used(&store, &daily, 0);
    for user in 0..99 {
        assert_eq!(
            (0..3).map(|_| used(&store, &ask(user, 5, Algorithm::FixedWindow), 0)).max(),
            Some(3)
        );
    }
    used(&store, &ask("new", 5, Algorithm::FixedWindow), 120_000);
    assert_eq!(
        (store.live_counters(), store.evictions(), used(&store, &daily, 120_000)),
        (2, 0, 2)
    );
}

#[test]
fn usage_outlasts_a_sweep_when_a_limit_is_lowered() {
    for algorithm in Algorithm::ALL {
        let (store, then, now) = (MemoryStore::new(10), Timestamp(T0), Timestamp(T0 + 50_000));
        store.charge(&[ask("user", 7200, algorithm).costing(Cost::Take(12)).at(then)], then);
        store.sweep(now);
        assert!(store.charge(&[ask("user", 5, algorithm).at(now)], now)[0].over, "{algorithm:?}");
    }
}

#[test]
fn counters_keep_their_counts_as_others_come_and_go() {
    let (store, mut random) = (MemoryStore::new(4000), fastrand::Rng::with_seed(7));
    let mut expected = BTreeMap::new();
    for elapsed in (0..200_000).step_by(10) {
        let (now, length) = (Timestamp(T0 + elapsed), random.usize(..60));
        let user = ask("x".repeat(length) + &random.u8(..9).to_string(), 5, Algorithm::FixedWindow);
        let key = user.at(now).key;
        match random.u8(..50) {
            0 => store.sweep(now),
            1..10 => {
                expected.remove(key.as_str());
                store.delete(&[key]);
            }
            _ => {
                let count = expected.entry(key.to_string()).or_insert(0);
                *count += 1;
                assert_eq!(used(&store, &user, elapsed), *count);
            }
        }
    }
    store.sweep(Timestamp(T0 + 200_000));
    let mut found = Vec::new();
    store.search(&Selector::default(), Instant::now() + LONG_TIMEOUT, |one| {
        found.push(one.key.to_string())
    });
    found.sort();
    let window = format!("@{}:", (T0 + 180_000) / 1000);
    assert!(found.iter().eq(expected.keys().filter(|key| key.contains(&window))));
    assert_eq!(store.live_counters(), found.len());
}

#[test]
fn notes_do_not_push_counters_out() {
    let (store, now) = (MemoryStore::new(1000), Timestamp(T0));
    for round in 1..=2 {
        for user in 0..700 {
            let charge = ask(user, 9, Algorithm::FixedWindow).at(now);
            store.write_note(&Note { key: charge.key.note(), value: 9, lifetime_ms: 60_000 }, now);
            assert_eq!(store.charge(&[charge], now)[0].used, round);
        }
    }
}
