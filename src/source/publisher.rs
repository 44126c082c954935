//! Joins the documents of all sources, and puts the resulting policy in force.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::{info, warn};

use super::catalog::{Catalog, DocumentSet, InForce, Report, Snapshot, State, Version};
use super::remote::RemoteStatus;
use crate::config::{Defaults, export};
use crate::policy::{Origin, Policy, Secrets};

/// The sources of config, in the order in which their documents are joined.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Files,
    Kubernetes,
    Xds,
}

const SOURCE_NAMES: [&str; 3] = ["files", "kubernetes", "xds"];

/// Sources hand in their documents here, and the server finds the policy that they make.
#[derive(Default)]
pub struct Publisher {
    policy: Arc<ArcSwap<Policy>>,
    reports: watch::Sender<Arc<Vec<Report>>>,
    /// This is locked for the whole of a load.
    inputs: Mutex<Inputs>,
    /// Each remote source in use has a status, at the index of its [`Source`].
    remotes: [OnceLock<Arc<RemoteStatus>>; SOURCE_NAMES.len()],
    loads: Mutex<(u64, u64)>,
    pub(super) secrets: Arc<Secrets>,
    /// Every source reads its documents with these.
    pub defaults: Defaults,
}

#[derive(Default)]
struct Inputs {
    catalog: Catalog,
    /// The latest documents of each source, at the index of its [`Source`].
    sets: [Vec<DocumentSet>; SOURCE_NAMES.len()],
    logged_notes: HashSet<String>,
}

impl Publisher {
    pub fn new(secrets: Arc<Secrets>, defaults: Defaults) -> Self {
        Self { secrets, defaults, ..Self::default() }
    }

    /// Returns a handle that always loads the current policy.
    pub fn policy(&self) -> Arc<ArcSwap<Policy>> {
        self.policy.clone()
    }

    pub fn reports(&self) -> Arc<Vec<Report>> {
        self.reports.borrow().clone()
    }

    /// Returns how many loads accepted every document, and how many did not.
    pub fn loads(&self) -> (u64, u64) {
        *self.loads.lock()
    }

    pub fn remotes(&self) -> impl Iterator<Item = &Arc<RemoteStatus>> {
        self.remotes.iter().filter_map(OnceLock::get)
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<Arc<Vec<Report>>> {
        self.reports.subscribe()
    }

    /// Marks the policy as partial until this source has published.
    pub(super) fn add_remote(&self, source: Source) -> Arc<RemoteStatus> {
        let mut inputs = self.inputs.lock();
        let status = self.remotes[source as usize]
            .get_or_init(|| Arc::new(RemoteStatus::new(SOURCE_NAMES[source as usize])));
        self.policy.store(Arc::new(self.join(&mut inputs).policy));
        status.clone()
    }

    /// Replaces all the documents of one source.
    pub(super) fn publish(&self, source: Source, sets: Vec<DocumentSet>) {
        let mut inputs = self.inputs.lock();
        inputs.sets[source as usize] = sets;
        if let Some(status) = self.remotes[source as usize].get() {
            status.mark_delivered();
        }
        self.load(&mut inputs);
    }

    /// Returns each document in force as YAML, with where it came from. It is slow for a large policy.
    pub fn export(&self) -> Vec<(Origin, Option<String>)> {
        let mut versions = Vec::new();
        {
            let inputs = self.inputs.lock();
            for set in inputs.sets.iter().flatten() {
                versions.extend_from_slice(inputs.catalog.versions(&set.name));
            }
        }
        let export = |version: &Version| {
            let text = version.source_text.as_ref().and_then(|text| export(&version.id, text));
            (version.resource.origin.clone(), text)
        };
        versions.iter().map(export).collect()
    }

    pub(super) fn in_force(&self) -> Vec<InForce> {
        self.inputs.lock().catalog.in_force()
    }

    /// Takes the last good versions of each named set from another replica.
    pub(super) fn restore(&self, sets: Vec<(Arc<str>, Vec<Version>)>) {
        let mut inputs = self.inputs.lock();
        for (name, versions) in sets {
            inputs.catalog.offer(&name, versions);
        }
        self.load(&mut inputs);
    }

    fn join(&self, inputs: &mut Inputs) -> Snapshot {
        let mut snapshot = inputs.catalog.update(inputs.sets.iter().flatten(), &self.secrets);
        snapshot.policy.is_partial = self.remotes().any(|status| status.is_awaited());
        snapshot
    }

    /// Swaps in a new policy, and logs the rejections, warnings and notes that are new.
    fn load(&self, inputs: &mut Inputs) {
        let Snapshot { policy, reports, notes } = self.join(inputs);
        let in_force = policy.resources().len();
        let old_policy = self.policy.swap(Arc::new(policy));

        let reports = Arc::new(reports);
        let old_reports = self.reports.send_replace(reports.clone());
        let logged: HashSet<&str> = old_reports.iter().flat_map(Report::diagnostics).collect();
        for diagnostic in reports.iter().flat_map(Report::diagnostics) {
            if !logged.contains(diagnostic) {
                warn!("{diagnostic}");
            }
        }
        for note in notes.iter().filter(|note| !inputs.logged_notes.contains(*note)) {
            warn!("note: {note}");
        }
        inputs.logged_notes = notes.into_iter().collect();

        let rejected = reports.iter().filter(|report| report.state == State::Rejected).count();
        self.count_load(rejected);
        info!(in_force, rejected, "loaded the configuration");
        if in_force == 0 && !old_policy.resources().is_empty() {
            warn!("no rate limit documents are left in force");
        }
        drop_after_readers(old_policy);
    }

    fn count_load(&self, rejected: usize) {
        let (clean, with_rejections) = &mut *self.loads.lock();
        if rejected == 0 { *clean += 1 } else { *with_rejections += 1 }
    }
}

/// Whoever lets go of a policy last pays to free it, and that should not be a request.
fn drop_after_readers(policy: Arc<Policy>) {
    for _ in 0..100 {
        if Arc::strong_count(&policy) == 1 {
            break;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}
