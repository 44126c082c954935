//! Records who was denied and when, in bounded memory.

use std::cmp::Reverse;

use hashbrown::HashMap;

use super::report::{Denied, Identity, Time};
use super::sample::Sample;
use crate::policy::{SafeText, Timestamp};

const MAX_NAMED: usize = 20_000;
const MAX_SHOWN: usize = 10;

#[derive(Default)]
pub struct Denials {
    pub count: u64,
    span: Option<(Timestamp, Timestamp)>,
    identities: Sample,
    named: HashMap<u64, Identity>,
    /// Whether some identities were forgotten, so that one may have had more denials than it shows.
    was_pruned: bool,
}

impl Denials {
    pub fn add(&mut self, identity: u64, now: Timestamp, name: impl FnOnce() -> SafeText) {
        self.count += 1;
        self.span = Some((self.span.map_or(now, |(first, _)| first), now));
        if self.named.len() >= MAX_NAMED && !self.named.contains_key(&identity) {
            self.forget_the_least_denied();
        }
        let named = self.named.entry(identity).or_insert_with(|| {
            self.identities.raise(identity, 1);
            Identity { identity: name(), denied: 0, first: Time(now), last: Time(now) }
        });
        named.denied += 1;
        named.last = Time(now);
    }

    /// Returns an identity's name. Only the identity that was added last is sure to have one.
    pub fn name(&self, identity: u64) -> SafeText {
        self.named.get(&identity).map(|named| named.identity.clone()).unwrap_or_default()
    }

    fn forget_the_least_denied(&mut self) {
        let rank = |hash: &u64, named: &Identity| (named.denied, named.last.0, *hash);
        let mut ranks: Vec<_> = self.named.iter().map(|(hash, named)| rank(hash, named)).collect();
        let median = *ranks.select_nth_unstable(MAX_NAMED / 2).1;
        self.named.retain(|hash, named| rank(hash, named) > median);
        self.was_pruned = true;
    }

    pub fn summary(&self) -> Denied {
        let mut worst: Vec<&Identity> = self.named.values().collect();
        worst.sort_unstable_by_key(|named| (Reverse(named.denied), &*named.identity));
        Denied {
            identities_denied: self.identities.estimate().min(self.count),
            first_denied: self.span.map(|(first, _)| Time(first)),
            last_denied: self.span.map(|(_, last)| Time(last)),
            worst: worst.into_iter().take(MAX_SHOWN).cloned().collect(),
            approximate: self.was_pruned,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_identities_is_bounded_and_does_not_hide_the_worst() {
        let (mut denials, mut random) = (Denials::default(), fastrand::Rng::with_seed(1));
        for step in 0..300_000 {
            denials.add(random.u64(..), Timestamp(step), || SafeText::public("one of many"));
            if step % 1000 == 0 {
                denials.add(7, Timestamp(step), || SafeText::public("heavy"));
            }
        }
        let Denied { identities_denied, worst, approximate, .. } = denials.summary();
        assert!(approximate && denials.named.len() <= MAX_NAMED);
        assert!((294_000..306_000).contains(&identities_denied), "{identities_denied}");
        assert_eq!((&*worst[0].identity, worst[0].denied), ("heavy", 300));
    }
}
