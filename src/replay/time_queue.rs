//! A queue that returns items in order of time, and in order of arrival when their times are equal.

use std::cmp::Ordering;
use std::collections::{BinaryHeap, VecDeque};

use crate::policy::Timestamp;

pub struct TimeQueue<T> {
    /// Most of a log is in order already, and need not pay for a heap.
    ordered: VecDeque<Item<T>>,
    stragglers: BinaryHeap<Item<Box<T>>>,
    arrivals: u64,
}

struct Item<T> {
    rank: (Timestamp, u64),
    value: T,
}

/// A late item is inserted in order if it belongs this close to the end. Otherwise it goes to the
/// heap.
const MAX_INSERT_DISTANCE: usize = 32;

impl<T> Default for TimeQueue<T> {
    fn default() -> Self {
        Self { ordered: VecDeque::new(), stragglers: BinaryHeap::new(), arrivals: 0 }
    }
}

impl<T> TimeQueue<T> {
    pub fn len(&self) -> usize {
        self.ordered.len() + self.stragglers.len()
    }

    pub fn push(&mut self, time: Timestamp, value: T) {
        self.arrivals += 1;
        let rank = (time, self.arrivals);
        match self
            .ordered
            .iter()
            .rev()
            .take(MAX_INSERT_DISTANCE)
            .take_while(|item| item.rank > rank)
            .count()
        {
            MAX_INSERT_DISTANCE => self.stragglers.push(Item { rank, value: Box::new(value) }),
            later => self.ordered.insert(self.ordered.len() - later, Item { rank, value }),
        }
    }

    pub fn earliest(&self) -> Option<Timestamp> {
        let ranks = self.ordered.front().map(|item| item.rank).into_iter();
        ranks.chain(self.stragglers.peek().map(|item| item.rank)).min().map(|(time, _)| time)
    }

    pub fn pop(&mut self) -> Option<(Timestamp, T)> {
        match self.stragglers.peek() {
            Some(straggler)
                if self.ordered.front().is_none_or(|item| straggler.rank < item.rank) =>
            {
                self.stragglers.pop().map(|item| (item.rank.0, *item.value))
            }
            _ => self.ordered.pop_front().map(|item| (item.rank.0, item.value)),
        }
    }
}

/// The order is reversed, since a heap returns its greatest item first.
impl<T> Ord for Item<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.rank.cmp(&self.rank)
    }
}

impl<T> PartialOrd for Item<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Item<T> {
    fn eq(&self, other: &Self) -> bool {
        self.rank == other.rank
    }
}

impl<T> Eq for Item<T> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_a_stable_sort() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut items: Vec<_> =
            (0..2000).map(|index| (Timestamp(index / 4 + random.u64(..40)), index)).collect();
        let mut queue = TimeQueue::default();
        items.iter().for_each(|(time, index)| queue.push(*time, *index));
        assert!(!queue.stragglers.is_empty());
        items.sort();
        assert_eq!(queue.earliest(), Some(items[0].0));
        assert_eq!(std::iter::from_fn(|| queue.pop()).collect::<Vec<_>>(), items);
    }
}
