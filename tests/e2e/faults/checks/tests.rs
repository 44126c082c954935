//! Feeds the checks a good history with one thing changed.

use super::check;
use crate::faults::history::{
    Answer, Block, Call, FiredFault, History, SlotRequest, Span, Time, WriteAnswer,
};
use crate::faults::rules::{Counter, LEDGERS, Rule, TIGHT};
use crate::faults::schedule::Fault;

/// Each of these windows allows 4 in 12 s. The bucket holds 7, and refills one in 2 s.
const FIXED: Rule = TIGHT[1];
const SLIDING: Rule = TIGHT[3];
const BUCKET: Rule = TIGHT[5];
const LEDGER: Counter = Counter { rule: LEDGERS[1], identity: 0 };

fn span(start: Time) -> Span {
    Span { start, end: start + 10 }
}

fn add_call(history: &mut History, time: Time, charge: (Counter, u64), answer: Answer) {
    history.calls.push(Call { span: span(time), process: 0, charges: vec![charge], answer });
}

fn admit(history: &mut History, time: Time, rule: Rule, count: usize) {
    for _ in 0..count {
        add_call(history, time, (Counter { rule, identity: 0 }, 1), Answer::Admitted);
    }
}

fn ask_for_slot(history: &mut History, time: Time, answer: Answer, ended: Option<Time>) {
    let end = ended.map(|time| (span(time), true));
    history.slots.push(SlotRequest { span: span(time), answer, id: None, end });
}

fn add_fault(history: &mut History, start: Time, fault: Fault) {
    history.faults.push(FiredFault { span: Span { start, end: start + 100 }, fault });
}

/// Each limit is spent at 2 s, and a block is written at 3 s. The ledger has an admitted call and a
/// failed one that was counted. All slots are taken at 20 s, and one is given back at 21 s.
fn good() -> History {
    let mut history = History::default();
    for rule in [FIXED, SLIDING, BUCKET] {
        admit(&mut history, 2000, rule, rule.capacity as usize);
        add_call(&mut history, 2100, (Counter { rule, identity: 0 }, 1), Answer::Denied);
    }
    add_call(&mut history, 2200, (LEDGER, 1), Answer::Admitted);
    add_call(&mut history, 2300, (LEDGER, 8), Answer::Failed);
    for ended in [Some(21_000), None, None] {
        ask_for_slot(&mut history, 20_000, Answer::Admitted, ended);
    }
    ask_for_slot(&mut history, 20_100, Answer::Denied, None);
    let answer = WriteAnswer::Acknowledged;
    history.blocks.push(Block { span: span(3000), identity: 7, writer: 0, answer });
    add_fault(&mut history, 2500, Fault::Partition);
    add_fault(&mut history, 2700, Fault::RestartRedisWithData { shard: 0 });
    history.ending.time = 60_000;
    history.ending.totals.insert(LEDGER, 9);
    history.ending.keys_with_expiry = 4;
    history
}

#[track_caller]
fn expect_pass(change: impl FnOnce(&mut History)) {
    let mut history = good();
    change(&mut history);
    assert_eq!(check(&history), [""; 0]);
}

#[track_caller]
fn expect_violation(words: &str, change: impl FnOnce(&mut History)) {
    let mut history = good();
    change(&mut history);
    let violations = check(&history);
    assert!(matches!(&violations[..], [only] if only.contains(words)), "{violations:?}");
}

#[test]
fn a_request_too_many_in_flight_and_a_slot_that_stays_lost_are_found() {
    let ask = |time, answer| move |history: &mut History| ask_for_slot(history, time, answer, None);
    expect_violation("4 requests were in flight", ask(20_500, Answer::Admitted));
    expect_pass(ask(21_500, Answer::Admitted));
    expect_violation("with at most 2 in flight", ask(21_500, Answer::Denied));
    for (time, is_lost) in [(27_000, false), (29_000, true)] {
        let change = |history: &mut History| {
            ask(21_500, Answer::Failed)(history);
            ask(time, Answer::Denied)(history);
        };
        if is_lost { expect_violation("with at most 1", change) } else { expect_pass(change) }
    }
}

#[test]
fn one_call_too_many_is_found_under_each_algorithm() {
    expect_pass(|_| {});
    expect_violation("fixed_long=0 admitted 5", |history| admit(history, 10_000, FIXED, 1));
    expect_violation("sliding_long=0 admitted 5", |history| admit(history, 10_500, SLIDING, 1));
    expect_violation("bucket_long=0 admitted 11", |history| admit(history, 6000, BUCKET, 4));
}

#[test]
fn time_gives_back_what_the_algorithm_promises_and_no_more() {
    for (rule, earned) in [(FIXED, 4), (SLIDING, 4), (BUCKET, 8)] {
        expect_pass(|history| admit(history, 15_000, rule, earned));
        expect_violation("may pass", |history| admit(history, 15_000, rule, earned + 1));
    }
    // An idle bucket saves up no more than its burst.
    expect_violation("admitted 9 from 50.000", |history| admit(history, 50_000, BUCKET, 9));
}

#[test]
fn a_slow_call_may_have_been_counted_at_any_time_before_its_answer() {
    expect_pass(|history| {
        admit(history, 3000, SLIDING, 1);
        history.calls.last_mut().unwrap().span.end = 15_000;
    });
}

#[test]
fn only_a_loss_of_data_excuses_a_second_allowance() {
    let with = |fault: Fault, count| {
        move |history: &mut History| {
            add_fault(history, 4000, fault);
            admit(history, 5000, SLIDING, count);
        }
    };
    expect_pass(with(Fault::Flush, 4));
    expect_pass(with(Fault::CrashFailover, 4));
    expect_violation("admitted 5 from 5.000", with(Fault::Flush, 5));
    expect_violation("admitted 8", with(Fault::ClusterFailover, 4));
}

#[test]
fn a_ledger_shows_each_call_that_was_counted_twice_or_not_at_all() {
    let total =
        |total| move |history: &mut History| _ = history.ending.totals.insert(LEDGER, total);
    expect_pass(total(1));
    expect_violation("(Admitted) was counted 2 times", total(2));
    expect_violation("(Failed) was counted 2 times", total(17));
    expect_violation("(Admitted) was counted 0 times", total(8));
    expect_pass(|history| {
        add_fault(history, 4000, Fault::Flush);
        total(0)(history);
    });
    expect_violation("counted 2 times", |history| {
        add_fault(history, 4000, Fault::Flush);
        total(16)(history);
    });
}

#[test]
fn a_key_without_an_expiry_is_named() {
    expect_violation("weir:a never expires", |history| {
        history.ending.keys_without_expiry.push("weir:a".into());
    });
}

#[test]
fn a_lost_block_needs_a_loss_of_data_and_an_announcement() {
    let lost = |fault: Fault, change: fn(&mut History)| {
        move |history: &mut History| {
            history.ending.unblocked.push(7);
            add_fault(history, 4000, fault);
            change(history);
        }
    };
    let warn_in_answer = |history: &mut History| {
        let other = Block { identity: 8, ..history.blocks[0].clone() };
        history.blocks[0].answer = WriteAnswer::Warned;
        history.blocks.push(other);
    };
    expect_violation("no warning", lost(Fault::CrashFailover, |_| {}));
    expect_pass(lost(Fault::CrashFailover, warn_in_answer));
    expect_pass(lost(Fault::Flush, |history| history.loss_warnings.push(5000)));
    expect_violation("no warning", lost(Fault::Flush, |history| history.loss_warnings.push(2000)));
    expect_violation("kept its data", lost(Fault::ClusterFailover, warn_in_answer));
    expect_pass(lost(Fault::Flush, |history| history.stopped.push(0)));
    expect_violation("no warning", lost(Fault::Flush, |history| history.stopped.push(1)));
    expect_violation("no warning", lost(Fault::CrashFailover, |history| history.stopped.push(0)));
}

#[test]
fn a_hang_is_found() {
    expect_violation("a call hung", |history| add_call(history, 4000, (LEDGER, 64), Answer::Hung));
    expect_violation("an admin write hung", |history| {
        history.blocks.push(Block { answer: WriteAnswer::Hung, ..history.blocks[0].clone() });
    });
    expect_violation("did not come back", |history| history.ending.stuck = Some("down".into()));
}

#[test]
fn a_run_that_did_nothing_fails() {
    assert_eq!(check(&History::default()).len(), 13);
    expect_violation("no call failed", |history| {
        history.calls.retain(|call| call.answer != Answer::Failed);
    });
    expect_violation("too few faults", |history| history.faults.truncate(1));
    expect_violation("every relay was cut", |history| admit(history, 2550, TIGHT[0], 1));
}
