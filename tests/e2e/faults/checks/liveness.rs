//! Every request is answered, and the run did enough for the other checks to mean something.

use crate::faults::history::{Answer, History, WriteAnswer};
use crate::faults::rules::Algorithm;
use crate::faults::schedule::Fault;

pub fn nothing_hung(history: &History) -> Vec<String> {
    let mut violations = Vec::new();
    for call in history.calls.iter().filter(|call| call.answer == Answer::Hung) {
        violations.push(format!("a call hung {}", history.describe(call.span)));
    }
    for request in history.slots.iter().filter(|request| request.answer == Answer::Hung) {
        violations.push(format!("a request for a slot hung {}", history.describe(request.span)));
    }
    for block in history.blocks.iter().filter(|block| block.answer == WriteAnswer::Hung) {
        violations.push(format!("an admin write hung {}", history.describe(block.span)));
    }
    if let Some(cause) = &history.ending.stuck {
        violations.push(format!("service did not come back after the faults: {cause}"));
    }
    violations
}

pub fn the_run_did_something(history: &History) -> Vec<String> {
    let mut missing = Vec::new();
    for algorithm in [Algorithm::FixedWindow, Algorithm::SlidingWindow, Algorithm::TokenBucket] {
        for answer in [Answer::Admitted, Answer::Denied] {
            let has_example = history.calls.iter().any(|call| {
                call.answer == answer
                    && call.charges.iter().all(|(counter, _)| counter.rule.algorithm == algorithm)
            });
            if !has_example {
                missing.push(format!("no call to a {algorithm:?} was {answer:?}"));
            }
        }
    }
    let (partitions, others): (Vec<_>, Vec<_>) =
        history.faults.iter().partition(|fired| fired.fault == Fault::Partition);
    let went_around = history.calls.iter().any(|call| {
        call.answer == Answer::Admitted
            && partitions.iter().any(|partition| partition.span.contains(call.span))
    });
    for (is_lacking, what) in [
        (history.count(Answer::Failed) == 0, "no call failed"),
        (history.slots.iter().all(|slot| slot.answer != Answer::Denied), "no slot was denied"),
        (history.slots.iter().all(|slot| slot.end.is_none()), "no lease was ended"),
        (history.count_blocks(WriteAnswer::Acknowledged) == 0, "no block was acknowledged"),
        (partitions.is_empty() || others.is_empty(), "too few faults fired"),
        (went_around, "a call was admitted while every relay was cut"),
        (history.ending.keys_with_expiry == 0, "no key was found in the store"),
        (history.ending.totals.is_empty(), "no ledger was read"),
    ] {
        if is_lacking {
            missing.push(what.to_owned());
        }
    }
    missing.iter().map(|what| format!("the run proves nothing, since {what}")).collect()
}
