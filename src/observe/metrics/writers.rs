//! The metrics of the threads that write the log and the state file, which keep their own counts.

use std::sync::Arc;

use prometheus::proto::MetricFamily;

use super::family::counter;
use crate::observe::log_queue::{LineKind, LogQueue};
use crate::store::Store;

/// The parts whose counts are read at a scrape.
pub struct Writers {
    pub log: Arc<LogQueue>,
    pub store: Store,
}

impl Writers {
    pub(super) fn families(&self) -> [MetricFamily; 2] {
        let dropped = [("audit", LineKind::Audit), ("other", LineKind::Other)]
            .map(|(name, kind)| (vec![("kind", name)], self.log.dropped(kind)));
        let failed_saves = match &self.store {
            Store::Memory(memory) => memory.failed_saves(),
            Store::Redis(_) => 0,
        };
        [
            counter(
                "weir_log_dropped_total",
                "Log lines that never reached standard error.",
                dropped,
            ),
            counter(
                "weir_state_file_failed_saves_total",
                "Attempts to write the state file that failed.",
                [(vec![], failed_saves)],
            ),
        ]
    }
}
