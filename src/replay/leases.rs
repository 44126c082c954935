//! Returns the replay's own lease ids in the calls that end their requests.

use bytes::Bytes;
use hashbrown::HashMap;

use super::peak_usage::Hold;
use crate::policy::{Descriptor, NO_LEASE, Request};

/// A request is forgotten once this many later ones are open too.
const MAX_OPEN: usize = 500_000;
/// An id that is returned again, or before it is given, is recognized for this many more ends.
const MAX_ENDED: usize = 10_000;

/// Puts each id in its domain's call at the end of the response, as Envoy does, and makes that call
/// if there is none. Any other call gets `none`. `cost` is for the reservations that the calls give none.
pub fn return_ids(calls: &mut Vec<Request>, mut ids: Vec<(Bytes, Bytes)>, cost: Option<u64>) {
    for (domain, _) in &ids {
        if calls.iter().all(|call| call.domain != domain) {
            calls.push(Request { domain: domain.clone(), ..Request::default() });
        }
    }
    for call in calls {
        let index = ids.iter().position(|(domain, _)| call.domain == domain);
        let id = index.map_or(NO_LEASE.into(), |index| ids.swap_remove(index).1);
        for returned in call.descriptors.iter_mut().flat_map(|one| &mut one.lease_ids) {
            *returned = id.clone();
        }
        if !call.ends_leases() || cost.is_some() {
            let lease_ids = vec![id];
            call.descriptors.push(Descriptor {
                lease_ids,
                hits_addend: cost,
                ..Descriptor::default()
            });
        }
    }
}

/// What the replay made of a call to which the server gave a lease.
#[derive(Default)]
pub struct Start {
    pub is_denied: bool,
    pub lease_id: Option<Bytes>,
    pub has_slots: bool,
    pub holds: Vec<Hold>,
}

/// Links the calls of a decision log by the hashes of the server's ids.
pub struct Links {
    open: Recent,
    ended: Recent,
    /// How many calls took slots, and how many of those no line has ended.
    pub with_slots: u64,
    pub open_with_slots: u64,
    /// How many calls took leases in the replay although the server denied them.
    pub newly_allowed: u64,
}

impl Default for Links {
    fn default() -> Self {
        let (open, ended) = (Recent::new(MAX_OPEN), Recent::new(MAX_ENDED));
        Self { open, ended, with_slots: 0, open_with_slots: 0, newly_allowed: 0 }
    }
}

impl Links {
    /// Two replicas' clocks can differ by more than a request takes, so its end may come first.
    pub fn has_ended(&self, hash: &Bytes) -> bool {
        self.ended.newer.contains_key(hash) || self.ended.older.contains_key(hash)
    }

    pub fn open(&mut self, hash: Bytes, start: Start) {
        self.with_slots += u64::from(start.has_slots);
        self.open_with_slots += u64::from(start.has_slots);
        self.open.insert(hash, start);
    }

    /// Replaces the call's hashes with the replay's ids. Returns whether the replay denied all the
    /// requests that it ends, and what they hold in the meter.
    pub fn end(&mut self, call: &mut Request) -> (bool, Vec<Hold>) {
        let (mut are_denied, mut holds) = (true, Vec::new());
        for id in call.descriptors.iter_mut().flat_map(|descriptor| &mut descriptor.lease_ids) {
            if *id == NO_LEASE {
                are_denied = false;
                continue;
            }
            let known = self.open.remove(id).or_else(|| self.ended.remove(id));
            let mut start = known.unwrap_or_default();
            are_denied &= start.is_denied;
            holds.append(&mut start.holds);
            self.open_with_slots -= u64::from(start.has_slots);
            let hash = std::mem::replace(id, start.lease_id.clone().unwrap_or(NO_LEASE.into()));
            self.ended.insert(hash, Start { has_slots: false, ..start });
        }
        (are_denied, holds)
    }
}

/// A map that keeps at least its `size` latest entries, and at most twice as many.
struct Recent {
    size: usize,
    newer: HashMap<Bytes, Start>,
    older: HashMap<Bytes, Start>,
}

impl Recent {
    fn new(size: usize) -> Self {
        Self { size, newer: HashMap::new(), older: HashMap::new() }
    }

    fn insert(&mut self, hash: Bytes, start: Start) {
        if self.newer.len() >= self.size {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(hash, start);
    }

    fn remove(&mut self, hash: &Bytes) -> Option<Start> {
        self.newer.remove(hash).or_else(|| self.older.remove(hash))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn starts_that_never_end_are_bounded_and_those_that_end_push_out_none() {
        let hash = |number: u32| Bytes::from(number.to_string());
        let mut recent = Recent::new(10);
        for number in 0..1005 {
            recent.insert(hash(number), Start::default());
        }
        for number in 2000..3000 {
            recent.insert(hash(number), Start::default());
            assert!(recent.remove(&hash(number)).is_some());
        }
        let kept = (0..1005).filter(|number| recent.remove(&hash(*number)).is_some());
        assert!(kept.eq(990..1005));
    }
}
