//! The three algorithms, as arithmetic on a time that is passed in.
//!
//! `redis/commands/charge.lua` is the same arithmetic, and the store tests hold the two to equal answers.

use serde::{Deserialize, Serialize};

use super::charge::{MAX_COUNT, Outcome, Verb};
use super::lease::{Lease, LeaseSet};
use crate::policy::{Algorithm, Limit, Timestamp};

/// A sliding window is this many slots, plus the one that is filling.
const SLOTS: u64 = 20;
/// A bucket that refills very slowly is forgotten after a century.
const MAX_WAIT_MS: f64 = 3_153_600_000_000.0;
/// A sliding window holds this many hits, which is also the highest limit.
const MAX_HITS: u64 = u32::MAX as u64;
/// A stored time that is further in the future than this was written under a wrong clock. It is
/// corrected to now, or its user would be locked out until then.
const MAX_AHEAD_MS: u64 = 10_000;

/// The state of one counter. The state file stores it in this form.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Counter {
    Fixed(u64),
    /// The slots that hold hits, oldest first.
    Sliding(Box<[Slot]>),
    /// What has been drawn and not yet refilled, so that usage survives a change of limit. It is in
    /// tokens times the period's milliseconds, which keeps it whole and the arithmetic exact.
    Bucket {
        debt: f64,
        /// When the debt last changed.
        at: u64,
    },
    /// Leases are short-lived, so the state file has none.
    #[serde(skip)]
    Leases(Box<LeaseSet>),
}

/// A slot's number since the epoch, and its hits.
type Slot = (u64, u32);

/// An outcome, and until when the counter must be kept if it changed.
pub type Applied = (Outcome, Option<u64>);

impl Counter {
    pub fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::FixedWindow => Self::Fixed(0),
            Algorithm::SlidingWindow => Self::Sliding(Box::default()),
            Algorithm::TokenBucket => Self::Bucket { debt: 0.0, at: 0 },
            Algorithm::InFlight => Self::Leases(Box::default()),
        }
    }

    /// Whether this could be the state under that key. What comes from a file or Redis may not be.
    pub fn is_valid_for(&self, key: &str) -> bool {
        // This is centuries from now, in milliseconds and so in slots of any width.
        const LATEST: u64 = 1 << 44;
        match (self, key.as_bytes().get(1)) {
            (Self::Fixed(used), Some(b'f')) => *used <= MAX_COUNT,
            (Self::Sliding(slots), Some(b's')) => {
                slots.len() <= 64 && slots.is_sorted() && slots.iter().all(|slot| slot.0 < LATEST)
            }
            (Self::Bucket { debt, at }, Some(b'b')) => *debt >= 0.0 && *at < LATEST,
            _ => false,
        }
    }

    /// Applies one verb, with its amount.
    pub fn apply(
        &mut self,
        (verb, cost): (Verb, u64),
        lease: Option<Lease>,
        limit: Limit,
        now: Timestamp,
    ) -> Applied {
        if verb == Verb::Reserve {
            let checked = self.apply((Verb::Check, 1), None, limit, now);
            if checked.0.over {
                return checked;
            }
            let (outcome, keep_until) = self.apply((Verb::Add, cost), None, limit, now);
            return (Outcome { over: false, ..outcome }, keep_until);
        }
        match self {
            Self::Leases(leases) => leases.apply(verb, lease, limit, now),
            Self::Fixed(used) => fixed_window(used, verb, cost, limit, now),
            Self::Sliding(slots) => {
                let taken_at = lease.map_or(now, |lease| lease.taken_at);
                sliding_window(slots, (verb, cost), taken_at.0, limit, now.0)
            }
            Self::Bucket { debt, at } => token_bucket(debt, at, verb, cost, limit, now.0),
        }
    }
}

/// A call that was held up also finds times that are far ahead of its own, and must leave them alone.
/// The time that was passed in cannot tell the two cases apart, so only here is the clock read.
fn is_from_wrong_clock(time: u64, now: u64) -> bool {
    time > now + MAX_AHEAD_MS && time > Timestamp::now().0 + MAX_AHEAD_MS
}

fn fixed_window(used: &mut u64, verb: Verb, cost: u64, limit: Limit, now: Timestamp) -> Applied {
    let before = *used;
    let over = verb != Verb::Refund && before + cost > limit.capacity;
    match verb {
        Verb::Add => *used = (before + cost).min(MAX_COUNT),
        Verb::Take if !over => *used += cost,
        Verb::Refund => *used = before.saturating_sub(cost),
        _ => {}
    }
    let end = limit.period.window(now).end;
    (Outcome::new(over, *used, end - now.0), (*used != before).then_some(end))
}

fn sliding_window(
    stored: &mut Box<[Slot]>,
    (verb, cost): (Verb, u64),
    taken_at: u64,
    limit: Limit,
    now: u64,
) -> Applied {
    let width = limit.period.millis() / SLOTS;
    let leaves_at = |slot: &Slot| (slot.0 + SLOTS + 1).saturating_mul(width);
    let total = |slots: &[Slot]| slots.iter().map(|slot| u64::from(slot.1)).sum::<u64>();

    let mut slots = std::mem::take(stored).into_vec();
    slots.retain(|slot| leaves_at(slot) > now);
    let is_ahead =
        slots.last().is_some_and(|newest| is_from_wrong_clock(newest.0.saturating_mul(width), now));
    if is_ahead {
        let ahead = slots.split_off(slots.partition_point(|slot| slot.0 <= now / width));
        add_hits(&mut slots, now / width, total(&ahead));
    }
    let before = total(&slots);
    let over = !matches!(verb, Verb::Refund | Verb::Release) && before + cost > limit.capacity;
    match verb {
        Verb::Add => {
            drop_oldest(&mut slots, (before + cost.min(MAX_HITS)).saturating_sub(MAX_HITS));
            add_hits(&mut slots, now / width, cost);
        }
        Verb::Take if !over => add_hits(&mut slots, now / width, cost),
        Verb::Refund => refund_newest(&mut slots, cost),
        Verb::Release if (taken_at / width + SLOTS + 1) * width > now => {
            release(&mut slots, taken_at / width, cost)
        }
        _ => {}
    }

    let used = total(&slots);
    let excess = if over { used + wanted(verb, cost, limit) - limit.capacity } else { 1 };
    // The reset comes when enough of the oldest slots have left to free the excess.
    let mut reset_ms = if over { limit.period.millis() } else { 0 };
    let mut freed = 0;
    for slot in &slots {
        freed += u64::from(slot.1);
        if freed >= excess {
            reset_ms = leaves_at(slot) - now;
            break;
        }
    }
    let has_changed = is_ahead || verb == Verb::Add || used != before;
    let keep_until = has_changed.then(|| slots.last().map_or(now, leaves_at));
    *stored = slots.into();
    (Outcome::new(over, used, reset_ms), keep_until)
}

/// Returns the cost that must fit when an exceeded counter resets. An overdraft has to be paid off, however large.
fn wanted(verb: Verb, cost: u64, limit: Limit) -> u64 {
    if verb == Verb::Add { cost.min(limit.capacity) } else { cost }
}

fn add_hits(slots: &mut Vec<Slot>, current: u64, hits: u64) {
    let hits = hits.min(MAX_HITS) as u32;
    match slots.last_mut() {
        // A hit that was overtaken by a later one joins the later slot, and so leaves no earlier.
        Some(newest) if newest.0 >= current => newest.1 = newest.1.saturating_add(hits),
        _ => {
            slots.reserve_exact(1);
            slots.push((current, hits));
        }
    }
}

/// Drops hits from a full window to let new ones in. It stays full for as long as these hits would have been in it.
fn drop_oldest(slots: &mut Vec<Slot>, mut excess: u64) {
    slots.retain_mut(|slot| {
        let dropped = excess.min(slot.1.into());
        excess -= dropped;
        slot.1 -= dropped as u32;
        slot.1 > 0
    });
}

fn refund_newest(slots: &mut Vec<Slot>, mut amount: u64) {
    while let Some(newest) = slots.last_mut() {
        if u64::from(newest.1) > amount {
            newest.1 -= amount as u32;
            return;
        }
        amount -= u64::from(newest.1);
        slots.pop();
    }
}

/// Takes hits off the earliest slot that they can be in, so that no later hit leaves too soon.
fn release(slots: &mut Vec<Slot>, taken_in: u64, amount: u64) {
    let Some(index) = slots.iter().position(|slot| slot.0 >= taken_in) else { return };
    slots[index].1 -= amount.min(slots[index].1.into()) as u32;
    if slots[index].1 == 0 {
        slots.remove(index);
    }
}

fn token_bucket(
    stored: &mut f64,
    at: &mut u64,
    verb: Verb,
    cost: u64,
    limit: Limit,
    now: u64,
) -> Applied {
    let span = limit.period.millis() as f64;
    let rate = limit.amount as f64;
    let time_to_refill =
        |debt: f64| if rate > 0.0 { (debt / rate).ceil().min(MAX_WAIT_MS) } else { span } as u64;

    let is_ahead = is_from_wrong_clock(*at, now);
    if is_ahead {
        *at = now;
    }
    let before = (*stored - now.saturating_sub(*at) as f64 * rate).max(0.0);
    let price = cost as f64 * span;
    let max_debt = limit.capacity as f64 * span;
    let over = verb != Verb::Refund && before + price > max_debt;
    let debt = match verb {
        Verb::Add => (before + price).min(MAX_COUNT as f64 * span),
        Verb::Take if !over => before + price,
        Verb::Refund => (before - price).max(0.0),
        _ => before,
    };
    let mut keep_until = None;
    if is_ahead || debt != before {
        *stored = debt;
        *at = now.max(*at);
        // The counter is kept for a period at least, since a reload may slow the refill.
        let lifetime = if debt > 0.0 { time_to_refill(debt).max(span as u64) } else { 0 };
        keep_until = Some(*at + lifetime);
    }
    let wanted = wanted(verb, cost, limit) as f64 * span;
    let reset_ms = if !over {
        time_to_refill(debt)
    } else if wanted > max_debt {
        span as u64
    } else {
        time_to_refill(debt + wanted - max_debt)
    };
    (Outcome::new(over, (debt / span).ceil() as u64, reset_ms), keep_until)
}
