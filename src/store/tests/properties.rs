//! Each algorithm keeps its promise. The suite shows that every store answers as this one does.

use proptest::prelude::*;

use super::{T0, ask};
use crate::policy::{Algorithm, Cost, Timestamp};
use crate::seeded;
use crate::store::MemoryStore;

const PERIOD: u64 = 60_000;

struct Event {
    at: u64,
    cost: u64,
    allowed: bool,
}

fn traffic() -> impl Strategy<Value = Vec<(u64, u64)>> {
    prop::collection::vec((prop_oneof![Just(0), 0..3_000_u64, 0..70_000_u64], 1..4_u64), 1..120)
}

/// Plays the traffic with sweeps between, and checks that a denial's wait is neither short nor long.
fn play(algorithm: Algorithm, amount: u32, capacity: u32, traffic: &[(u64, u64)]) -> Vec<Event> {
    let (store, mut at) = (MemoryStore::new(100), T0);
    let mut user = ask("user", amount, algorithm);
    (user.limit.capacity, user.count_denied) = (capacity.into(), false);
    let charge = |cost, at| store.charge(&[user.costing(cost).at(Timestamp(at))], Timestamp(at))[0];
    let mut events = Vec::new();
    for &(gap, cost) in traffic {
        at += gap;
        store.sweep(Timestamp(at));
        let outcome = charge(Cost::Take(cost), at);
        events.push(Event { at, cost, allowed: !outcome.over });
        if outcome.over && cost == 1 && gap % 2 == 1 {
            at += outcome.reset_ms;
            assert!(charge(Cost::Check, at - 1).over && !charge(Cost::Check, at).over);
        }
    }
    events
}

fn admitted(events: &[Event], since: u64) -> u64 {
    events.iter().filter(|event| event.allowed && event.at >= since).map(|event| event.cost).sum()
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_fixed_window_admits_exactly_what_fits(amount in 1..20_u32, traffic in traffic()) {
        let events = play(Algorithm::FixedWindow, amount, amount, &traffic);
        for (index, event) in events.iter().enumerate() {
            let used = admitted(&events[..index], event.at - event.at % PERIOD);
            prop_assert_eq!(event.allowed, used + event.cost <= amount.into());
        }
    }

    #[test]
    fn a_sliding_window_never_exceeds_and_is_at_most_a_twentieth_late(amount in 1..20_u32, traffic in traffic()) {
        let events = play(Algorithm::SlidingWindow, amount, amount, &traffic);
        for (index, event) in events.iter().enumerate() {
            let span = if event.allowed { PERIOD } else { PERIOD + PERIOD / 20 - 1 };
            let fits = admitted(&events[..index], event.at - span) + event.cost <= amount.into();
            prop_assert_eq!(event.allowed, fits);
        }
    }

    #[test]
    fn with_overdraft_a_check_passes_only_if_every_reported_cost_leaves_some_quota(amount in 1..200_u32, traffic in traffic(), algorithm in 0..Algorithm::ALL.len()) {
        let (store, mut at, mut events) = (MemoryStore::new(100), T0, Vec::new());
        let mut user = ask("user", amount, Algorithm::ALL[algorithm]);
        (user.count_denied, user.overdraft) = (false, true);
        let charge = |cost, at| store.charge(&[user.costing(cost).at(Timestamp(at))], Timestamp(at))[0];
        for (gap, size) in traffic {
            at += gap;
            store.sweep(Timestamp(at));
            let (amount, passes) = (u64::from(amount), !charge(Cost::Check, at).over);
            let expected = match user.limit.algorithm {
                Algorithm::FixedWindow => admitted(&events, at - at % PERIOD) < amount,
                Algorithm::SlidingWindow => admitted(&events, at - at % (PERIOD / 20) - PERIOD) < amount,
                _ => events.iter().all(|start: &Event| {
                    (admitted(&events, start.at) + 1) * PERIOD <= amount * (PERIOD + at - start.at)
                }),
            };
            prop_assert_eq!(passes, expected);
            if passes {
                charge(Cost::Take(size * 40), at);
                events.push(Event { at, cost: size * 40, allowed: true });
            }
        }
    }

    #[test]
    fn a_bucket_admits_exactly_its_burst_plus_its_rate(amount in 1..50_u32, burst in 1..20_u32, traffic in traffic()) {
        let events = play(Algorithm::TokenBucket, amount, burst, &traffic);
        for (index, event) in events.iter().enumerate() {
            let fits_since = |start: &Event| {
                (admitted(&events[..index], start.at) + event.cost) * PERIOD <= u64::from(burst) * PERIOD + (event.at - start.at) * u64::from(amount)
            };
            prop_assert_eq!(event.allowed, events[..=index].iter().all(fits_since));
        }
    }
}
