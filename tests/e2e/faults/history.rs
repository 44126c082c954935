//! The record of one run: every call and its answer, every fault, and what was left at the end.

use std::collections::BTreeMap;
use std::fmt;

use super::rules::Counter;
use super::schedule::Fault;

/// Unix milliseconds on the store's clock, which is the one that limits follow.
pub type Time = u64;

/// Something took effect at an unknown moment between these two.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub start: Time,
    pub end: Time,
}

/// One start of a replica. A replica that restarts gets a new number.
pub type ProcessNumber = usize;

#[derive(Default)]
pub struct History {
    pub start: Time,
    pub calls: Vec<Call>,
    pub slots: Vec<SlotRequest>,
    pub blocks: Vec<Block>,
    pub faults: Vec<FiredFault>,
    /// The processes that were stopped during the run.
    pub stopped: Vec<ProcessNumber>,
    /// For each log line about lost records, the time by which it had been written.
    pub loss_warnings: Vec<Time>,
    pub ending: Ending,
}

/// What was read after the faults had ended.
#[derive(Default)]
pub struct Ending {
    pub time: Time,
    /// This says why the replicas did not all go back to work, if they did not.
    pub stuck: Option<String>,
    /// How much each ledger has counted.
    pub totals: BTreeMap<Counter, u64>,
    /// The identities of acknowledged blocks that some replica does not enforce.
    pub unblocked: Vec<u64>,
    pub keys_without_expiry: Vec<String>,
    pub keys_with_expiry: usize,
}

#[derive(Clone, Debug)]
pub struct Call {
    pub span: Span,
    pub process: ProcessNumber,
    /// Each counter that the call names, with its cost.
    pub charges: Vec<(Counter, u64)>,
    pub answer: Answer,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Admitted,
    Denied,
    /// The call got an error, and may or may not have been counted.
    Failed,
    Hung,
}

/// One request for a slot.
#[derive(Clone, Debug)]
pub struct SlotRequest {
    pub span: Span,
    pub answer: Answer,
    /// The id of its lease, until a client takes it to end it.
    pub id: Option<String>,
    /// The call that ended it, and whether that call succeeded.
    pub end: Option<(Span, bool)>,
}

/// One attempt to block an identity with an override.
#[derive(Clone, Debug)]
pub struct Block {
    pub span: Span,
    pub identity: u64,
    pub writer: ProcessNumber,
    pub answer: WriteAnswer,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteAnswer {
    Acknowledged,
    /// The write was acknowledged with a `Weir-Warning`.
    Warned,
    Failed,
    Hung,
}

/// A fault that took effect. A network fault that met no traffic is not recorded.
#[derive(Clone, Debug)]
pub struct FiredFault {
    pub span: Span,
    pub fault: Fault,
}

impl Span {
    pub fn contains(self, other: Self) -> bool {
        self.start < other.start && other.end < self.end
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start <= other.end && other.start <= self.end
    }
}

impl History {
    pub fn count(&self, answer: Answer) -> usize {
        self.calls.iter().filter(|call| call.answer == answer).count()
    }

    pub fn count_blocks(&self, answer: WriteAnswer) -> usize {
        self.blocks.iter().filter(|block| block.answer == answer).count()
    }

    /// The faults that may have cost the store some data during this span.
    pub fn losses(&self, span: Span) -> impl Iterator<Item = &Fault> {
        let during = self.faults.iter().filter(move |fired| fired.span.overlaps(span));
        during.map(|fired| &fired.fault).filter(|fault| fault.may_lose_data())
    }

    pub fn kept_data(&self, span: Span) -> bool {
        self.losses(span).next().is_none()
    }

    /// The span from `start` to the final reads.
    pub fn since(&self, start: Time) -> Span {
        Span { start, end: self.ending.time }
    }

    /// Writes a span in seconds from the start of the run.
    pub fn describe(&self, span: Span) -> String {
        let seconds = |time: Time| time.saturating_sub(self.start) as f64 / 1000.0;
        format!("from {:.3} s to {:.3} s", seconds(span.start), seconds(span.end))
    }

    pub fn summary(&self) -> String {
        format!(
            "{} calls admitted, {} denied, {} failed; {} slots taken; {} blocks acknowledged, \
             {} warned, {} lost; {} faults fired",
            self.count(Answer::Admitted),
            self.count(Answer::Denied),
            self.count(Answer::Failed),
            self.slots.iter().filter(|request| request.answer == Answer::Admitted).count(),
            self.count_blocks(WriteAnswer::Acknowledged),
            self.count_blocks(WriteAnswer::Warned),
            self.ending.unblocked.len(),
            self.faults.len(),
        )
    }
}

/// Lists the faults, calls and blocks in the order of their starts.
impl fmt::Display for History {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut lines = Vec::new();
        for fired in &self.faults {
            lines.push((fired.span, format!("fault {:?}", fired.fault)));
        }
        for Call { span, process, charges, answer } in &self.calls {
            let mut line = format!("process {process} {answer:?}");
            for (counter, cost) in charges {
                line += &format!(" {counter} (cost {cost})");
            }
            lines.push((*span, line));
        }
        for SlotRequest { span, answer, end, .. } in &self.slots {
            let end = end.map(|(span, succeeded)| (self.describe(span), succeeded));
            lines.push((*span, format!("{answer:?} a request for a slot, with the end {end:?}")));
        }
        for Block { span, identity, writer, answer } in &self.blocks {
            lines.push((*span, format!("process {writer} {answer:?} the block of {identity}")));
        }
        lines.sort_by_key(|(span, _)| span.start);
        for (span, line) in lines {
            writeln!(formatter, "{}: {line}", self.describe(span))?;
        }
        Ok(())
    }
}
