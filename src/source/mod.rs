//! Notices changes, keeps last good versions, and publishes the policy.

mod catalog;
mod files;
mod watch;

use std::sync::Arc;

use arc_swap::ArcSwap;
pub use catalog::{Report, Snapshot, State};
pub use files::Files;
use parking_lot::Mutex;
use tracing::{info, warn};
pub use watch::FileWatcher;

use crate::config::Document;
use crate::policy::Policy;

/// The documents of one file, which change together.
#[derive(Clone, Debug)]
pub struct Unit {
    pub name: Arc<str>,
    pub documents: Arc<[Document]>,
}

/// Joins documents once, with no history, as `check` does.
pub fn join(units: &[Unit]) -> Snapshot {
    catalog::Catalog::default().update(units.iter())
}

/// Where sources hand in their documents, and the server finds the policy that they make.
#[derive(Default)]
pub struct Publisher {
    policy: Arc<ArcSwap<Policy>>,
    reports: ArcSwap<Vec<Report>>,
    catalog: Mutex<catalog::Catalog>,
    loads: Mutex<(u64, u64)>,
}

impl Publisher {
    /// A handle that always loads the current policy.
    pub fn policy(&self) -> Arc<ArcSwap<Policy>> {
        self.policy.clone()
    }

    pub fn reports(&self) -> Arc<Vec<Report>> {
        self.reports.load_full()
    }

    /// How many loads accepted every document, and how many did not.
    pub fn loads(&self) -> (u64, u64) {
        *self.loads.lock()
    }

    pub fn publish(&self, units: Vec<Unit>) {
        let mut catalog = self.catalog.lock();
        let Snapshot { policy, reports } = catalog.update(units.iter());
        let in_force = policy.resources().len();
        self.policy.store(Arc::new(policy));

        let reports = Arc::new(reports);
        let before = self.reports.swap(reports.clone());
        let logged: std::collections::HashSet<&str> =
            before.iter().flat_map(Report::complaints).collect();
        for complaint in
            reports.iter().flat_map(Report::complaints).filter(|text| !logged.contains(text))
        {
            warn!("{complaint}");
        }
        let rejected = reports.iter().filter(|report| report.state == State::Rejected).count();
        let mut loads = self.loads.lock();
        *if rejected == 0 { &mut loads.0 } else { &mut loads.1 } += 1;
        info!(in_force, rejected, "loaded the configuration");
    }
}
