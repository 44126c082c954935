//! A fuzz target.
//!
//! The bytes are a state file, or a key in Redis with its value on the next line. Any counter that
//! is taken from either can be counted on, and every counter that Weir makes is taken.

use super::state_file;
use crate::policy::{Algorithm, Entry, Limit, Pattern, Period, Rule, Timestamp, Unit};
use crate::store::algorithms::Counter;
use crate::store::charge::{MAX_COUNT, Verb};
use crate::store::{Key, found, key, selector};

const NOW: Timestamp = Timestamp(1_798_761_601_000);
const VERBS: [Verb; 4] = [Verb::Check, Verb::Add, Verb::Take, Verb::Refund];

pub fn run(bytes: &[u8]) {
    make_counters(bytes);
    if let Ok(state) = state_file::parse(bytes) {
        let again = state_file::parse(&serde_json::to_vec(&state).unwrap()).unwrap();
        assert_eq!((&again.records, &again.counters), (&state.records, &state.counters));
        for (_, counter, _) in &state.counters {
            count_on(counter);
        }
    }

    let Some(end) = memchr::memchr(b'\n', bytes) else { return };
    let Ok(key) = str::from_utf8(&bytes[..end]) else { return };
    if let Some(found) = found::FoundCounter::decode(key, &bytes[end + 1..]) {
        count_on(&found.counter);
    }
    let stored = Key::stored(key);
    assert_eq!(Key::stored(&stored.shape()).shape(), stored.shape());
    assert!(stored.values().count() >= key::fields(key).count());
    key::is_persistent(key);
    let all = selector::Selector::default().in_domain(Some("shop"));
    let range = "192.0.2.0/24".parse().unwrap();
    for selector in [all.clone().with(&Entry::new("user", "bob")), all.within("ip", range)] {
        // Redis is asked only for the keys that match the glob.
        assert!(!selector.matches(key) || Pattern::glob(&selector.glob()).matches(key.as_bytes()));
    }
}

/// Returns limits from the shortest period to the longest.
fn limits(algorithm: Algorithm) -> [Limit; 3] {
    [(Unit::Second, 1, 5), (Unit::Day, 1, 0), (Unit::Year, 100, u32::MAX.into())].map(
        |(unit, count, amount)| Limit::new(amount, Period::new(unit, count).unwrap(), algorithm),
    )
}

fn count_on(counter: &Counter) {
    // A counter knows its own algorithm.
    for limit in limits(Algorithm::FixedWindow) {
        for cost in [1, MAX_COUNT] {
            let overs =
                VERBS.map(|verb| counter.clone().apply((verb, cost), None, limit, NOW).0.over);
            assert_eq!(overs, [overs[0], overs[0], overs[0], false]);
        }
    }
}

/// Each byte is a verb, a cost and a wait.
fn make_counters(steps: &[u8]) {
    for limit in Algorithm::ALL.into_iter().flat_map(limits) {
        let key = Key::new("shop", &Rule::default(), &[], limit, NOW);
        let (mut counter, mut now) = (Counter::new(limit.algorithm), NOW);
        for step in steps.iter().take(40).map(|step| usize::from(*step)) {
            now.0 += step as u64 / 16 * 10;
            let cost = [0, 1, 3, MAX_COUNT][step / 4 % 4];
            counter.apply((VERBS[step % 4], cost), None, limit, now);
            assert!(counter.is_valid_for(key.as_str()), "{counter:?} for {limit}");
        }
    }
}
