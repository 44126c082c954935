//! The heaviest users of each shared counter, in bounded memory.

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::policy::{SafeText, Timestamp};

const SHARDS: usize = 64;
const COUNTERS_PER_SHARD: usize = 256;
const TRACKED: usize = 16;
const REPORTED: usize = 10;

pub struct Contributors(Box<[Mutex<HashMap<u64, Tally>>]>);

/// The space-saving sketch: a user with more than a sixteenth of the hits is always among `users`.
struct Tally {
    until: u64,
    users: Vec<User>,
}

struct User {
    id: u64,
    name: SafeText,
    hits: u64,
    /// The hits of the user that this one displaced. They count only for its rank.
    inherited: u64,
}

impl Default for Contributors {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| Mutex::default()).collect())
    }
}

impl Contributors {
    /// A tally that starts now lasts for `span_ms`. The user is a hash, and a way to name it if it is new.
    pub fn add(
        &self,
        counter: u64,
        (id, name): (u64, impl FnOnce() -> SafeText),
        hits: u64,
        span_ms: u64,
        now: Timestamp,
    ) {
        let mut shard = self.0[counter as usize % SHARDS].lock();
        if shard.len() >= COUNTERS_PER_SHARD && !shard.contains_key(&counter) {
            make_room(&mut shard, now);
        }
        let tally = shard.entry(counter).or_insert(Tally { until: 0, users: Vec::new() });
        if tally.until <= now.0 {
            tally.until = now.0 + span_ms;
            tally.users.clear();
        }

        let hits = hits.min(u32::MAX.into());
        if let Some(known) = tally.users.iter_mut().find(|known| known.id == id) {
            known.hits += hits;
        } else if tally.users.len() < TRACKED {
            tally.users.push(User { id, name: name(), hits, inherited: 0 });
        } else if let Some(least) =
            tally.users.iter_mut().min_by_key(|user| user.hits + user.inherited)
        {
            *least = User { id, name: name(), hits, inherited: least.inherited + least.hits };
        }
    }

    /// Gives the heaviest users first. Each count is at most the true one.
    pub fn top(&self, counter: u64) -> Vec<(SafeText, u64)> {
        let shard = self.0[counter as usize % SHARDS].lock();
        let mut users: Vec<_> = shard
            .get(&counter)
            .iter()
            .flat_map(|tally| &tally.users)
            .map(|user| (user.name.clone(), user.hits))
            .collect();
        users.sort_by_key(|(_, hits)| std::cmp::Reverse(*hits));
        users.truncate(REPORTED);
        users
    }
}

/// Drops at least half of the tallies, and keeps the busiest.
fn make_room(shard: &mut HashMap<u64, Tally>, now: Timestamp) {
    let total = |tally: &Tally| {
        if tally.until > now.0 {
            tally.users.iter().map(|user| user.hits + user.inherited).sum()
        } else {
            0
        }
    };
    let mut totals: Vec<u64> = shard.values().map(total).collect();
    let median = *totals.select_nth_unstable(shard.len() / 2).1;
    shard.retain(|_, tally| total(tally) > median);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_user_is_found_in_a_flood_of_users_and_counters() {
        let (contributors, now) = (Contributors::default(), Timestamp(0));
        let user = |id: u64| (id, move || SafeText::public(id.to_string()));
        for number in 1..=100_000_u64 {
            contributors.add(number, user(1), 1, 1000, now);
            contributors.add(0, user(if number % 5 == 0 { 0 } else { number }), 1, 1000, now);
        }
        assert_eq!(
            (contributors.top(0).len(), &contributors.top(0)[0]),
            (REPORTED, &(SafeText::public("0"), 20_000))
        );
        assert!(contributors.0.iter().all(|shard| shard.lock().len() <= COUNTERS_PER_SHARD));

        contributors.add(0, user(7), 2, 1000, Timestamp(1000));
        assert_eq!(contributors.top(0), [(SafeText::public("7"), 2)]);
    }
}
