//! No more requests are in flight than the cap while their leases last, and no slot stays taken for
//! longer than its lease.

use super::CLOCK_ERROR_MS;
use crate::faults::history::{Answer, History, SlotRequest, Span};
use crate::faults::rules::{LEASE_TIMEOUT_MS, SLOT_COUNT};

/// One replica's clock says when a lease expires, and another's whether it has.
const MARGIN_MS: u64 = 2 * CLOCK_ERROR_MS;

pub fn never_too_many(history: &History) -> Vec<String> {
    let admitted = || history.slots.iter().filter(|request| request.answer == Answer::Admitted);
    for newest in admitted() {
        let moment = newest.span.end;
        let is_surely_open = |request: &&SlotRequest| {
            request.span.end <= moment
                && moment < request.span.start + LEASE_TIMEOUT_MS - MARGIN_MS
                && request.end.is_none_or(|(end, _)| end.start > moment)
                && history.kept_data(Span { start: request.span.start, end: moment })
        };
        let open = admitted().filter(is_surely_open).count();
        if open > SLOT_COUNT {
            let when = history.describe(newest.span);
            return vec![format!("{open} requests were in flight after the one {when}")];
        }
    }
    Vec::new()
}

pub fn none_lost_for_long(history: &History) -> Vec<String> {
    for denied in history.slots.iter().filter(|request| request.answer == Answer::Denied) {
        let may_be_open = |request: &&SlotRequest| {
            // A store that goes back to older data brings ended leases back too.
            let has_ended = request.end.is_some_and(|(end, succeeded)| {
                succeeded
                    && end.end < denied.span.start
                    && history.kept_data(Span { start: request.span.start, end: denied.span.end })
            });
            request.answer != Answer::Denied
                && request.span.start <= denied.span.end
                && denied.span.start < request.span.end + LEASE_TIMEOUT_MS + MARGIN_MS
                && !has_ended
        };
        let open = history.slots.iter().filter(may_be_open).count();
        if open < SLOT_COUNT {
            let when = history.describe(denied.span);
            return vec![format!("a request was denied {when}, with at most {open} in flight")];
        }
    }
    Vec::new()
}
