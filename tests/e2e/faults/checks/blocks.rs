//! A block that was acknowledged stays in force, or its loss is announced.

use crate::faults::history::{Block, History, WriteAnswer};

pub fn none_lost_unannounced(history: &History) -> Vec<String> {
    let mut violations = Vec::new();
    for block in &history.blocks {
        if !history.ending.unblocked.contains(&block.identity) {
            continue;
        }
        let problem = if history.kept_data(history.since(block.span.start)) {
            "is not in force, although the store kept its data"
        } else if is_announced(history, block) || has_no_witness(history, block) {
            continue;
        } else {
            "was lost with no warning in its answer or in a log"
        };
        let when = history.describe(block.span);
        violations.push(format!("the block of {}, written {when}, {problem}", block.identity));
    }
    violations
}

fn is_announced(history: &History, block: &Block) -> bool {
    block.answer == WriteAnswer::Warned
        || history.loss_warnings.iter().any(|time| *time >= block.span.start)
}

/// Whether the block may have vanished from the store and from every process that knew of it. Only
/// its writer is sure to have known. A failover is no such case, since the answer should have warned.
fn has_no_witness(history: &History, block: &Block) -> bool {
    history.stopped.contains(&block.writer)
        && history.losses(history.since(block.span.start)).any(|fault| fault.wipes_data())
}
