//! What every store does with leases and reservations.

use std::num::NonZeroU64;

use futures_util::future::join_all;

use super::{LONG_TIMEOUT, T0, TestCharge, ask, memory, settle};
use crate::policy::{Algorithm, Cost, Limit, Timestamp};
use crate::store::{Lease, Outcome, Role, Selector, Store};

const TIMEOUT_MS: u32 = 10_000;

pub async fn run(store: &Store) {
    slots_come_back_when_they_end_or_expire(store).await;
    a_denied_request_holds_nothing(store).await;
    racing_requests_never_pass_the_cap(store).await;
    a_reservation_is_found_once_even_after_it_has_expired(store).await;
    only_the_newest_expired_reservations_are_kept(store).await;
    a_release_leaves_newer_hits_in_a_sliding_window(store).await;
    sets_are_read_and_found(store).await;
    answers_equal_those_of_memory(store).await;
}

fn lease(secret: u64, elapsed: u64, amount: u32) -> Lease {
    let secret = NonZeroU64::new(secret).unwrap();
    Lease { taken_at: Timestamp(T0 + elapsed), amount, timeout_ms: TIMEOUT_MS, secret }
}

pub fn take(user: &str, cap: u32, lease: Lease) -> TestCharge {
    TestCharge { lease: Some(lease), ..ask(user, cap, Algorithm::InFlight) }
}

fn end(user: &str, lease: Option<Lease>) -> TestCharge {
    let end = ask(user, 0, Algorithm::InFlight).costing(Cost::Refund(1));
    TestCharge { lease, role: Role::Observe, ..end }
}

async fn one(store: &Store, ask: TestCharge, elapsed: u64) -> (bool, u64, u8) {
    let Outcome { over, used, expired, .. } = settle(store, &[&ask], elapsed).await[0];
    (over, used, expired)
}

async fn slots_come_back_when_they_end_or_expire(store: &Store) {
    let slot = |secret, elapsed| one(store, take("slots", 2, lease(secret, elapsed, 0)), elapsed);
    assert_eq!(slot(1, 0).await, (false, 1, 0));
    assert_eq!(slot(2, 1000).await, (false, 2, 0));
    assert_eq!(slot(3, 1000).await, (true, 2, 0));
    for (ended, is_unknown) in
        [(lease(3, 1000, 0), true), (lease(1, 0, 0), false), (lease(1, 0, 0), true)]
    {
        assert_eq!(one(store, end("slots", Some(ended)), 2000).await.0, is_unknown);
    }
    assert_eq!(slot(4, 2000).await, (false, 2, 0));
    assert_eq!(slot(5, 10_999).await, (true, 2, 0));
    assert_eq!(slot(6, 11_000).await, (false, 2, 1));
    assert_eq!(slot(7, 11_000).await, (true, 2, 0));
}

async fn a_denied_request_holds_nothing(store: &Store) {
    for algorithm in Algorithm::ALL {
        let slot = take("denied", 9, lease(1, 0, 0));
        let check = ask("denied", 100, algorithm).costing(Cost::Check);
        let reserve = TestCharge { lease: Some(lease(2, 0, 60)), ..check.clone() };
        let outcomes = settle(store, &[&slot, &reserve, &ask("closed", 0, algorithm)], 0).await;
        assert!(outcomes[2].over && outcomes[..2].iter().all(|one| !one.over && one.used == 0));
        assert_eq!(one(store, end("denied", slot.lease), 0).await, (true, 0, 0));
        for expected in [(false, 60, 0), (false, 120, 0), (true, 120, 0)] {
            assert_eq!(one(store, reserve.clone(), 0).await, expected, "{algorithm:?}");
        }
    }
}

async fn racing_requests_never_pass_the_cap(store: &Store) {
    let rate = TestCharge { count_denied: false, ..ask("race", 1000, Algorithm::SlidingWindow) };
    let request =
        async |secret| settle(store, &[&take("race", 7, lease(secret, 0, 0)), &rate], 0).await;
    let answers = join_all((1..=200).map(request)).await;
    assert_eq!(answers.iter().filter(|outcomes| !outcomes[0].over).count(), 7);
    assert_eq!(one(store, rate.costing(Cost::Check), 0).await, (false, 7, 0));
}

async fn a_reservation_is_found_once_even_after_it_has_expired(store: &Store) {
    let leases = [lease(1, 0, 10), lease(2, 5000, 20), lease(3, 10_000, 30)];
    for (lease, expired) in leases.into_iter().zip([0, 0, 1]) {
        assert_eq!(one(store, take("late", 9, lease), lease.taken_at.0 - T0).await.2, expired);
    }
    // Without an id, the oldest that is still open is ended.
    let oldest = settle(store, &[&end("late", None)], 12_000).await[0];
    assert_eq!(oldest, Outcome::new(false, 20, 7000));
    for expected in [Outcome::new(false, 10, 12_000), Outcome::new(true, 0, 0)] {
        assert_eq!(settle(store, &[&end("late", Some(leases[0]))], 12_000).await[0], expected);
    }
}

async fn only_the_newest_expired_reservations_are_kept(store: &Store) {
    let many = |secret, elapsed| one(store, take("many", 5000, lease(secret, elapsed, 5)), elapsed);
    join_all((1..=1050).map(|secret| many(secret, 0))).await;
    for expired in [100; 10].into_iter().chain([50, 0]) {
        assert_eq!(many(fastrand::u64(2000..), 10_000).await.2, expired);
    }
    for (secret, is_unknown) in [(50, true), (51, false)] {
        assert_eq!(one(store, end("many", Some(lease(secret, 0, 5))), 10_000).await.0, is_unknown);
    }
}

async fn a_release_leaves_newer_hits_in_a_sliding_window(store: &Store) {
    let user = ask("release", 100, Algorithm::SlidingWindow);
    let held = TestCharge { lease: Some(lease(1, 0, 60)), ..user.clone() };
    assert_eq!(one(store, held.costing(Cost::Check), 0).await.1, 60);
    assert_eq!(one(store, user.costing(Cost::Take(30)), 30_000).await.1, 90);
    assert_eq!(one(store, held.costing(Cost::Refund(50)), 40_000).await.1, 40);
    assert_eq!(one(store, held.costing(Cost::Refund(10)), 63_000).await.1, 30);
}

async fn sets_are_read_and_found(store: &Store) {
    for (secret, elapsed) in [(1, 0), (2, 4000), (3, 4000)] {
        one(store, take("found", 9, lease(secret, elapsed, 7)), elapsed).await;
    }
    let now = Timestamp(T0 + 10_000);
    let charge = ask("found", 9, Algorithm::InFlight).at(now);
    let mut found: Vec<_> =
        store.read(&[&charge.key]).await.unwrap().into_iter().flatten().collect();
    let selector = Selector::default().with(&crate::policy::Entry::new("user", "found"));
    // A proxy cannot search.
    let can_search = store.search(&selector, LONG_TIMEOUT, |one| found.push(one)).await.is_ok();
    assert_eq!(found.len(), 1 + usize::from(can_search));
    let budget = ask("found", 9, Algorithm::FixedWindow).limit;
    for set in found {
        assert_eq!((set.usage(Limit::in_flight(9), now).used, set.held(budget, now)), (2, 14));
    }
}

async fn answers_equal_those_of_memory(store: &Store) {
    let (reference, mut random, mut elapsed) = (memory(), fastrand::Rng::with_seed(11), 0);
    let mut given = vec![lease(1, 0, 0)];
    for round in 0..2000 {
        elapsed += [0, 0, 1, 300, 2000, 9000][random.usize(..6)];
        let new = Lease {
            timeout_ms: [1, 3000, 60_000][random.usize(..3)],
            ..lease(random.u64(1..), elapsed, [0, 3, 40, u32::MAX][random.usize(..4)])
        };
        let old = given[given.len() - 1 - random.usize(..given.len().min(12))];
        let algorithm = Algorithm::ALL[random.usize(..3)];
        let role = [Role::Enforce, Role::Enforce, Role::Observe, Role::Group(0)][random.usize(..4)];
        let budget = TestCharge { role, overdraft: true, ..ask("mixed", 100, algorithm) };
        let with = |lease, cost| TestCharge { lease: Some(lease), ..budget.costing(cost) };
        let asks = match random.u8(..8) {
            0 => vec![end("mixed", Some(old))],
            1 => vec![end("mixed", None)],
            2 => vec![with(old, Cost::Refund([0, 2, 30, 1 << 40][random.usize(..4)]))],
            3 => vec![with(old, Cost::Take(random.u64(1..4)))],
            _ => {
                given.push(new);
                let reserved = Lease { amount: new.amount.clamp(1, 90), ..new };
                vec![with(reserved, Cost::Check), take("mixed", random.u32(..6), new)]
            }
        };
        let asks: Vec<&TestCharge> = asks.iter().collect();
        let mut answers =
            [settle(store, &asks, elapsed).await, settle(&reference, &asks, elapsed).await];
        // Across shards, a request that is going to be denied only reads, so it sweeps nothing.
        if !store.is_atomic() {
            answers.iter_mut().flatten().for_each(|outcome| outcome.expired = 0);
            if asks[0].lease == Some(old)
                && asks[0].limit.is_in_flight()
                && old.expires_at().0 <= T0 + elapsed
            {
                continue;
            }
        }
        assert_eq!(answers[0], answers[1], "round {round}: {asks:?}");
    }
}
