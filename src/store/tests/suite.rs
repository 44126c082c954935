use std::sync::Arc;

use tokio::task::JoinSet;

use super::{LONG_TIMEOUT, TestCharge, ask, memory, settle};
use crate::policy::Algorithm::{self, FixedWindow, SlidingWindow, TokenBucket};
use crate::policy::Cost::{self, Check, Refund, Take};
use crate::policy::{Limit, Period, Timestamp, Unit};
use crate::store::{Role, Store};

/// A store repairs only times that are ahead of its own clock, so tests of that take place in 2077.
const FUTURE: u64 = 50 * 365 * 86_400_000;

pub async fn run(store: &Store) {
    fixed_window(store).await;
    sliding_window(store).await;
    token_bucket(store).await;
    for algorithm in Algorithm::ALL {
        checks_and_refunds(store, algorithm).await;
        an_overdraft_is_counted_in_full(store, algorithm).await;
        usage_survives_a_new_amount(store, algorithm).await;
        a_denied_request_consumes_nothing(store, algorithm).await;
        quota_groups_deny_when_each_has_a_counter_over(store, algorithm).await;
        racing_requests_never_pass_a_limit(store, algorithm).await;
    }
    a_fixed_window_counts_a_large_amount_exactly(store).await;
    a_full_sliding_window_keeps_its_newest_hits(store).await;
    hits_from_a_clock_that_was_ahead_leave_in_their_period(store).await;
    a_late_call_leaves_newer_hits_alone(store).await;
    the_largest_request(store).await;
    answers_equal_those_of_memory(store).await;
    super::leases::run(store).await;
}

/// Each step is: when, the charge, and the expected over, used and reset.
async fn script(store: &Store, steps: &[(u64, &TestCharge, bool, u64, u64)]) {
    for (index, &(elapsed, ask, over, used, reset_ms)) in steps.iter().enumerate() {
        let outcome = settle(store, &[ask], elapsed).await[0];
        assert_eq!(
            (outcome.over, outcome.used, outcome.reset_ms),
            (over, used, reset_ms),
            "step {index}: {ask:?}"
        );
    }
}

/// Memory has no other replica to fear, so it repairs a counter every time.
fn forget_clock_repairs(store: &Store) {
    if let Store::Redis(redis) = store {
        redis.forget_clock_repairs();
    }
}

async fn a_fixed_window_counts_a_large_amount_exactly(store: &Store) {
    let most = FixedWindow.max_amount();
    for count_denied in [true, false] {
        let user = ask(format!("large {count_denied}"), 0, FixedWindow);
        let limit = Limit::new(most, Unit::Minute, FixedWindow);
        let one = &TestCharge { limit, count_denied, ..user };
        let steps = [
            (0, &one.costing(Take(most - 1)), false, most - 1, 60_000),
            (0, one, false, most, 60_000),
            (0, one, true, most + u64::from(count_denied), 60_000),
        ];
        script(store, &steps).await;
    }
}

async fn fixed_window(store: &Store) {
    let one = &ask("fixed", 2, FixedWindow);
    let huge = &one.costing(Take(u64::MAX));
    script(
        store,
        &[
            (0, one, false, 1, 60_000),
            (1_000, one, false, 2, 59_000),
            (59_999, one, true, 3, 1),
            (60_000, one, false, 1, 60_000),
            // A request that was overtaken still counts in its own window.
            (59_999, one, true, 4, 1),
            (60_000, huge, true, 1 << 52, 60_000),
            (60_000, huge, true, 1 << 52, 60_000),
        ],
    )
    .await;
}

async fn sliding_window(store: &Store) {
    let one = &ask("sliding", 3, SlidingWindow);
    script(
        store,
        &[
            (0, one, false, 1, 63_000),
            (30_000, &one.costing(Take(2)), false, 3, 33_000),
            (62_999, one, true, 3, 1),
            (62_999, &one.costing(Take(2)), true, 3, 30_001),
            (62_999, &one.costing(Take(4)), true, 3, 60_000),
            (63_000, one, false, 3, 30_000),
            (200_000, &one.costing(Check), false, 0, 0),
        ],
    )
    .await;
}

async fn token_bucket(store: &Store) {
    let mut one = ask("bucket", 6, TokenBucket);
    one.limit.capacity = 2;
    script(
        store,
        &[
            (0, &one, false, 1, 10_000),
            (0, &one, false, 2, 20_000),
            (9_999, &one, true, 2, 1),
            (10_000, &one, false, 2, 20_000),
            (500_000, &one.costing(Take(3)), true, 0, 60_000),
            (500_000, &one.costing(Take(2)), false, 2, 20_000),
        ],
    )
    .await;
}

async fn checks_and_refunds(store: &Store, algorithm: Algorithm) {
    let one = ask("refunds", 3, algorithm);
    for (cost, over, used) in [
        (Refund(5), false, 0),
        (Check, false, 0),
        (Take(3), false, 3),
        (Check, true, 3),
        (Refund(1), false, 2),
        (Check, false, 2),
        (Refund(u64::MAX), false, 0),
    ] {
        let outcome = settle(store, &[&one.costing(cost)], 0).await[0];
        assert_eq!((outcome.over, outcome.used), (over, used), "{algorithm:?} {cost:?}");
    }
}

async fn an_overdraft_is_counted_in_full(store: &Store, algorithm: Algorithm) {
    let budget = TestCharge { overdraft: true, ..allowed_only("overdraft", 100, algorithm) };
    let (check, cost) = (&budget.costing(Check), &budget.costing(Take(150)));
    // These are the times when a check passes again, and when the whole limit is back.
    let (passes_at, all) = match algorithm {
        FixedWindow => (60_000, 60_000),
        SlidingWindow => (63_000, 63_000),
        _ => (30_600, 90_000),
    };
    script(store, &[(0, cost, true, 150, all), (0, &budget, true, 150, passes_at)]).await;
    assert!(settle(store, &[check], passes_at - 1).await[0].over, "{algorithm:?}");
    assert!(!settle(store, &[check], passes_at).await[0].over, "{algorithm:?}");

    // One budget's running out does not excuse the cost on another.
    let other = TestCharge { user: "overdraft too".into(), ..budget.costing(Take(7)) };
    let outcomes = settle(store, &[&allowed_only("none", 0, algorithm), &other], 0).await;
    assert_eq!((outcomes[0].over, outcomes[1].used), (true, 7), "{algorithm:?}");
}

async fn a_full_sliding_window_keeps_its_newest_hits(store: &Store) {
    let bytes = TestCharge { overdraft: true, ..ask("bytes", 4_000_000_000, SlidingWindow) };
    let most = u32::MAX.into();
    script(
        store,
        &[
            (0, &bytes.costing(Take(u64::MAX)), true, most, 63_000),
            (30_000, &bytes.costing(Take(4_000_000_000)), true, most, 63_000),
            (63_000, &bytes.costing(Check), true, 4_000_000_000, 30_000),
        ],
    )
    .await;
}

async fn hits_from_a_clock_that_was_ahead_leave_in_their_period(store: &Store) {
    for (algorithm, wait) in [(SlidingWindow, 63_000), (TokenBucket, 60_000)] {
        let one = &ask("ahead", 1, algorithm);
        let steps = [(2_400_000, false), (0, true), (wait, false)];
        script(store, &steps.map(|(elapsed, over)| (FUTURE + elapsed, one, over, 1, wait))).await;
        // A period on, it is repaired again.
        let steps = [(2_400_000, false), (wait, true), (wait * 2, false)];
        script(store, &steps.map(|(elapsed, over)| (FUTURE + elapsed, one, over, 1, wait))).await;
    }
}

async fn a_late_call_leaves_newer_hits_alone(store: &Store) {
    for algorithm in [SlidingWindow, TokenBucket] {
        for cost in [Take(1), Check] {
            let user = ask(format!("late {cost:?}"), 100, algorithm);
            let charge = async |cost, at| {
                let charges = [user.costing(cost).at(Timestamp(at))];
                store.charge(&charges, Timestamp(at), LONG_TIMEOUT).await.unwrap()[0]
            };
            let now = store.now().0;
            charge(Take(100), now).await;
            let before = charge(Check, now + 10_000).await;
            assert!(charge(cost, now - 55_000).await.over);
            assert_eq!(charge(Check, now + 10_000).await, before, "{algorithm:?} {cost:?}");
        }
    }
}

async fn usage_survives_a_new_amount(store: &Store, algorithm: Algorithm) {
    settle(store, &[&ask("amount", 10, algorithm).costing(Take(4))], 0).await;
    assert_eq!(settle(store, &[&ask("amount", 5, algorithm)], 0).await[0].used, 5);
    assert!(settle(store, &[&ask("amount", 2, algorithm)], 0).await[0].over);
}

fn allowed_only(user: impl ToString, amount: u32, algorithm: Algorithm) -> TestCharge {
    TestCharge { count_denied: false, ..ask(user, amount, algorithm) }
}

async fn a_denied_request_consumes_nothing(store: &Store, algorithm: Algorithm) {
    let organisation = allowed_only("organisation", 10, algorithm);
    for (app, expected) in [("first", 5), ("second", 5), ("third", 0)] {
        let mut allowed = 0;
        for _ in 0..8 {
            let outcomes =
                settle(store, &[&organisation, &allowed_only(app, 5, algorithm)], 0).await;
            allowed += u32::from(outcomes.iter().all(|outcome| !outcome.over));
        }
        assert_eq!(allowed, expected, "{algorithm:?} {app}");
    }

    // The same counter twice needs quota for both.
    let twice = allowed_only("twice", 1, algorithm);
    assert!(settle(store, &[&twice, &twice], 0).await.iter().any(|outcome| outcome.over));
    assert!(!settle(store, &[&twice], 0).await[0].over);
}

async fn quota_groups_deny_when_each_has_a_counter_over(store: &Store, algorithm: Algorithm) {
    let member = |user, amount, group| TestCharge {
        role: Role::Group(group),
        ..allowed_only(user, amount, algorithm)
    };
    // The members of a group need not be next to each other.
    let call = [
        &member("first tenant", 1, 0),
        &member("second tenant", 2, 256),
        &member("first pool", 9, 0),
        &member("second pool", 9, 256),
    ];
    // The third call is denied, and so takes nothing from the pools.
    for expected in [[1, 1, 1, 1], [1, 2, 2, 2], [1, 2, 2, 2]] {
        let used: Vec<u64> = settle(store, &call, 0).await.iter().map(|one| one.used).collect();
        assert_eq!(used, expected, "{algorithm:?}");
    }

    // Requests that share a batch do not share their groups.
    let (spent, open) = ([call[0], call[2]], [call[2], call[3]]);
    let batch = [&spent, &open, &spent, &open].map(|asks| settle(store, asks, 0));
    futures_util::future::join_all(batch).await;
    assert_eq!(settle(store, &[&call[2].costing(Check)], 0).await[0].used, 4, "{algorithm:?}");
}

async fn racing_requests_never_pass_a_limit(store: &Store, algorithm: Algorithm) {
    let (alone, shared) =
        (Arc::new(ask("alone", 100, algorithm)), Arc::new(allowed_only("shared", 100, algorithm)));
    let mut races = JoinSet::new();
    for number in 0..1000 {
        let (store, alone, shared) = (store.clone(), alone.clone(), shared.clone());
        races.spawn(async move {
            let app = allowed_only(format!("app {}", number % 4), 30, algorithm);
            let single = !settle(&store, &[&alone], 0).await[0].over;
            (single, settle(&store, &[&app, &shared], 0).await.iter().all(|outcome| !outcome.over))
        });
    }
    let results = races.join_all().await;
    assert_eq!(results.iter().filter(|result| result.0).count(), 100, "{algorithm:?}");
    let allowed = results.iter().filter(|result| result.1).count() as u64;
    assert!((1..=100).contains(&allowed), "{algorithm:?} allowed {allowed}");
    assert_eq!(settle(store, &[&shared.costing(Check)], 0).await[0].used, allowed, "{algorithm:?}");
}

async fn the_largest_request(store: &Store) {
    let asks: Vec<TestCharge> =
        (0..4096).map(|number| ask(format!("many {number}"), 1, FixedWindow)).collect();
    for over in [false, true] {
        let outcomes = settle(store, &asks.iter().collect::<Vec<_>>(), 0).await;
        assert!(outcomes.len() == 4096 && outcomes.iter().all(|outcome| outcome.over == over));
    }
}

const COSTS: [Cost; 11] = [
    Take(1),
    Take(1),
    Take(2),
    Take(5),
    Take(1 << 31),
    Take(1_000_000_000),
    Take(u64::MAX),
    Check,
    Refund(3),
    Refund(1 << 31),
    Refund(u64::MAX),
];

const ROLES: [Role; 6] = [
    Role::Enforce,
    Role::Observe,
    Role::Group(0),
    Role::Group(0),
    Role::Group(1),
    Role::Group(4095),
];

async fn answers_equal_those_of_memory(store: &Store) {
    let (reference, mut random, mut elapsed) = (memory(), fastrand::Rng::with_seed(7), FUTURE);
    for round in 0..3000 {
        let mut users: Vec<u32> = (0..6).collect();
        random.shuffle(&mut users);
        let asks: Vec<TestCharge> =
            users[..random.usize(1..6)].iter().map(|user| random_ask(&mut random, *user)).collect();
        let asks: Vec<&TestCharge> = asks.iter().collect();
        elapsed += [0, 1, 700, 3_000, 20_000][random.usize(..5)];
        forget_clock_repairs(store);
        // Now and then a replica whose clock is ahead writes.
        if round % 20 == 19 {
            let ahead = TestCharge { overdraft: true, ..asks[0].costing(Take(2)) };
            let at = elapsed + random.u64(..100_000);
            assert_eq!(settle(store, &[&ahead], at).await, settle(&reference, &[&ahead], at).await);
            forget_clock_repairs(store);
        }
        assert_eq!(
            settle(store, &asks, elapsed).await,
            settle(&reference, &asks, elapsed).await,
            "round {round}: {asks:?}"
        );
    }
}

fn random_ask(random: &mut fastrand::Rng, user: u32) -> TestCharge {
    let period =
        [Period::from(Unit::Minute), Period::new(Unit::Second, 77).unwrap(), Unit::Month.into()]
            [random.usize(..3)];
    let algorithm = Algorithm::ALL[user as usize % Algorithm::ALL.len()];
    // A bucket's rate stays, since how far it drains across a change depends on when it was last written.
    let amount = if algorithm == TokenBucket {
        [7, 9_000][user as usize % 2]
    } else {
        [0, 7, 7, 7, 20, u32::MAX.into()][random.usize(..6)]
    };
    let limit = Limit::new(amount, period, algorithm);
    TestCharge {
        user: format!("random {user}"),
        limit,
        cost: COSTS[random.usize(..COSTS.len())],
        role: ROLES[random.usize(..ROLES.len())],
        count_denied: random.bool(),
        overdraft: random.bool(),
        lease: None,
    }
}
