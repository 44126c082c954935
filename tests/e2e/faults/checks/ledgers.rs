//! No call is counted twice, and an admitted call is counted unless the store lost data.

use super::CLOCK_ERROR_MS;
use crate::faults::history::{Answer, History};
use crate::faults::rules::{Algorithm, LEDGER_BASE};

pub fn each_call_counted_once(history: &History) -> Vec<String> {
    let mut violations = Vec::new();
    for call in &history.calls {
        for (counter, cost) in &call.charges {
            let Some(total) = history.ending.totals.get(counter) else { continue };
            let times = total / cost % LEDGER_BASE;

            let since = history.since(call.span.start);
            let period = counter.rule.period_ms();
            let has_new_window = counter.rule.algorithm == Algorithm::FixedWindow
                && since.start.saturating_sub(CLOCK_ERROR_MS) / period
                    != (since.end + CLOCK_ERROR_MS) / period;
            let must_be_counted =
                call.answer == Answer::Admitted && history.kept_data(since) && !has_new_window;

            if times > 1 || (times == 0 && must_be_counted) {
                violations.push(format!(
                    "the call {} to {counter} ({:?}) was counted {times} times",
                    history.describe(call.span),
                    call.answer
                ));
            }
        }
    }
    violations
}
