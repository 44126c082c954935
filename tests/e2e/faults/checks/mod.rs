//! Judges a history. Each check is a pure function of it, and returns a sentence for each violation.
//!
//! - `limits` finds calls that were admitted beyond a limit.
//! - `ledgers` finds calls that were counted twice, or not at all.
//! - `slots` finds too many requests in flight, and slots that stayed lost.
//! - `blocks` finds blocks that were lost in silence.
//! - `liveness` finds hangs, and runs that prove nothing.

mod blocks;
mod ledgers;
mod limits;
mod liveness;
mod slots;
mod tests;

use super::history::History;

/// A replica's idea of the store's time may be wrong by the round trip in which it read that time,
/// and it gives up on a new connection after this long.
const CLOCK_ERROR_MS: u64 = 1500;

pub fn check(history: &History) -> Vec<String> {
    let checks = [
        limits::never_exceeded,
        ledgers::each_call_counted_once,
        slots::never_too_many,
        slots::none_lost_for_long,
        every_key_expires,
        blocks::none_lost_unannounced,
        liveness::nothing_hung,
        liveness::the_run_did_something,
    ];
    checks.iter().flat_map(|check| check(history)).collect()
}

fn every_key_expires(history: &History) -> Vec<String> {
    let keys = history.ending.keys_without_expiry.iter();
    keys.map(|key| format!("the key {key} never expires")).collect()
}
