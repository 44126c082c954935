//! Notices changes, keeps last good versions, and publishes the policy.

mod catalog;
mod contact;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod kubernetes;
mod last_good;
mod orphans;
mod redact;
mod ties;
mod watch;
mod xds;

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use catalog::Catalog;
pub use catalog::{Report, Snapshot, State};
use contact::Contact;
pub use files::{Files, Reading};
pub use kubernetes::{KubernetesSettings, watch_kubernetes};
pub use last_good::share_last_good;
use parking_lot::Mutex;
use tracing::{info, warn};
pub use watch::FileWatcher;
pub use xds::{XdsSettings, XdsTls, watch_xds};

use crate::config::Document;
use crate::policy::{Policy, Secrets};

/// The documents of one file or Kubernetes object, which change together.
#[derive(Clone, Debug)]
pub struct Unit {
    /// What its last good version is remembered under.
    pub name: Arc<str>,
    pub documents: Arc<[Document]>,
    /// Comes back in its reports, for a source that must know which version they are about.
    pub revision: u64,
}

/// In the order in which they are joined.
#[derive(Clone, Copy)]
enum Source {
    Files,
    Kubernetes,
    Xds,
}

impl Source {
    const NAMES: [&str; 3] = ["files", "kubernetes", "xds"];
}

/// Joins documents once, with no history and no masks, as `check` does.
pub fn join(units: &[Unit]) -> Snapshot {
    Catalog::default().update(units.iter(), &Secrets::none())
}

/// Where sources hand in their documents, and the server finds the policy that they make.
#[derive(Default)]
pub struct Publisher {
    policy: Arc<ArcSwap<Policy>>,
    reports: tokio::sync::watch::Sender<Arc<Vec<Report>>>,
    /// With each source's latest units.
    catalog: Mutex<(Catalog, [Vec<Unit>; 3])>,
    /// For each remote source in use.
    contacts: [OnceLock<Arc<Contact>>; 3],
    notes: Mutex<HashSet<String>>,
    loads: Mutex<(u64, u64)>,
    secrets: Arc<Secrets>,
}

impl Publisher {
    pub fn new(secrets: Arc<Secrets>) -> Self {
        Self { secrets, ..Self::default() }
    }

    /// A handle that always loads the current policy.
    pub fn policy(&self) -> Arc<ArcSwap<Policy>> {
        self.policy.clone()
    }

    pub fn reports(&self) -> Arc<Vec<Report>> {
        self.reports.borrow().clone()
    }

    fn subscribe(&self) -> tokio::sync::watch::Receiver<Arc<Vec<Report>>> {
        self.reports.subscribe()
    }

    /// How many loads accepted every document, and how many did not.
    pub fn loads(&self) -> (u64, u64) {
        *self.loads.lock()
    }

    pub fn contacts(&self) -> impl Iterator<Item = &Arc<Contact>> {
        self.contacts.iter().filter_map(OnceLock::get)
    }

    /// Marks the policy as partial until this source has published.
    fn expect(&self, source: Source) -> Arc<Contact> {
        let (catalog, sources) = &mut *self.catalog.lock();
        let contact = Arc::new(Contact::new(Source::NAMES[source as usize]));
        let contact = self.contacts[source as usize].get_or_init(|| contact).clone();
        self.policy.store(Arc::new(self.join(catalog, sources).policy));
        contact
    }

    fn join(&self, catalog: &mut Catalog, sources: &[Vec<Unit>]) -> Snapshot {
        let mut snapshot = catalog.update(sources.iter().flatten(), &self.secrets);
        snapshot.policy.is_partial = self.contacts().any(|contact| contact.is_awaited());
        snapshot
    }

    fn publish(&self, source: Source, units: Vec<Unit>) {
        let (catalog, sources) = &mut *self.catalog.lock();
        sources[source as usize] = units;
        self.contacts[source as usize].get().inspect(|contact| contact.has_delivered());
        self.swap(catalog, sources);
    }

    fn in_force(&self) -> Vec<catalog::InForce> {
        self.catalog.lock().0.in_force()
    }

    /// Takes each unit's last good versions from another replica.
    fn restore(&self, units: Vec<(Arc<str>, Vec<orphans::Version>)>) {
        let (catalog, sources) = &mut *self.catalog.lock();
        units.into_iter().for_each(|(name, versions)| catalog.offer(&name, versions));
        self.swap(catalog, sources);
    }

    fn swap(&self, catalog: &mut Catalog, sources: &[Vec<Unit>]) {
        let Snapshot { policy, reports, notes } = self.join(catalog, sources);
        let in_force = policy.resources().len();
        let old_policy = self.policy.swap(Arc::new(policy));

        let reports = Arc::new(reports);
        let before = self.reports.send_replace(reports.clone());
        let logged: HashSet<&str> = before.iter().flat_map(Report::complaints).collect();
        for complaint in
            reports.iter().flat_map(Report::complaints).filter(|text| !logged.contains(text))
        {
            warn!("{complaint}");
        }
        let noted = std::mem::replace(&mut *self.notes.lock(), notes.iter().cloned().collect());
        notes.iter().filter(|note| !noted.contains(*note)).for_each(|note| warn!("note: {note}"));
        let rejected = reports.iter().filter(|report| report.state == State::Rejected).count();
        *match (rejected, &mut *self.loads.lock()) {
            (0, (clean, _)) => clean,
            (_, (_, others)) => others,
        } += 1;
        info!(in_force, rejected, "loaded the configuration");
        if in_force == 0 && !old_policy.resources().is_empty() {
            warn!("no rate limit documents are left in force");
        }
        outlive_readers(old_policy);
    }
}

/// Whoever lets go of a policy last pays to free it, and that should not be a request.
fn outlive_readers(policy: Arc<Policy>) {
    for _ in (0..100).take_while(|_| Arc::strong_count(&policy) > 1) {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}
