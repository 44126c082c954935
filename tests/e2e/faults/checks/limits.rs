//! While the store keeps its data, no stretch of time admits more than the limit allows.

use std::collections::BTreeMap;

use super::CLOCK_ERROR_MS;
use crate::faults::history::{Answer, History, Span};
use crate::faults::rules::{Algorithm, Counter, Rule};

pub fn never_exceeded(history: &History) -> Vec<String> {
    let mut admitted: BTreeMap<Counter, Vec<(Span, u64)>> = BTreeMap::new();
    for call in history.calls.iter().filter(|call| call.answer == Answer::Admitted) {
        for (counter, cost) in &call.charges {
            admitted.entry(*counter).or_default().push((call.span, *cost));
        }
    }
    let mut violations = Vec::new();
    for (counter, mut hits) in admitted {
        hits.sort_by_key(|(span, _)| span.end);
        violations.extend(worst_excess(history, counter, &hits));
    }
    violations
}

/// Tries each stretch from the start of one hit to the end of another. `hits` are in order of their ends.
fn worst_excess(history: &History, counter: Counter, hits: &[(Span, u64)]) -> Option<String> {
    let mut worst = None;
    let mut most_excess = 0;
    for (first, _) in hits {
        let mut total = 0;
        for (last, cost) in hits.iter().filter(|(span, _)| span.start >= first.start) {
            let span = Span { start: first.start, end: last.end };
            if !history.kept_data(span) {
                break;
            }
            total += cost;
            let allowed = allowance(counter.rule, span);
            if total > allowed + most_excess {
                most_excess = total - allowed;
                let when = history.describe(span);
                worst =
                    Some(format!("{counter} admitted {total} {when}, where {allowed} may pass"));
            }
        }
    }
    worst
}

/// The most that a rule may admit of the calls that lie within a span.
fn allowance(rule: Rule, span: Span) -> u64 {
    let (start, end) = (span.start.saturating_sub(CLOCK_ERROR_MS), span.end + CLOCK_ERROR_MS);
    let period = rule.period_ms();
    match rule.algorithm {
        Algorithm::FixedWindow => rule.amount * (end / period - start / period + 1),
        Algorithm::SlidingWindow => rule.amount * ((end - start) / period + 1),
        Algorithm::TokenBucket => rule.capacity + rule.amount * (end - start) / period,
    }
}
