//! Decides which version of each document is in force.
//!
//! - This file remembers, from one load to the next, what each set of documents had in force.
//! - `joiner` does one load: it builds the policy, and falls back on last good versions.
//! - `claims` decides first which of two Kubernetes resources that conflict gives way.
//! - `orphans` finds the last good version of a document that is too broken to be recognized.
//! - `references` resolves the names by which documents refer to each other.
//! - `version` has the input of a load, and `report` has its output.

mod claims;
mod joiner;
#[cfg(test)]
mod masking_tests;
mod orphans;
mod references;
mod report;
#[cfg(test)]
mod tests;
mod version;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use joiner::Joiner;
pub use report::{Report, Snapshot, State};
use version::SetState;
pub use version::{DocumentSet, Version};

use crate::config::Id;
use crate::policy::Secrets;

/// Joins documents once, with no history and no masks, as `check` does.
pub fn join(sets: &[DocumentSet]) -> Snapshot {
    Catalog::default().update(sets.iter(), &Secrets::none())
}

/// Joins documents as [`join`] does, without the warnings that depend on their own actions.
pub fn join_without_lints(sets: &[DocumentSet]) -> Snapshot {
    let secrets = Secrets::none();
    let mut joiner = Joiner::new(&secrets);
    for set in sets {
        joiner.add_set(set, &SetState::default(), None);
    }
    joiner.finish(false)
}

/// Remembers what each set had in force, to fall back on.
#[derive(Default)]
pub struct Catalog {
    sets: HashMap<Arc<str>, SetState>,
}

/// The versions that one set has in force.
pub struct InForce {
    pub name: Arc<str>,
    pub versions: Vec<Version>,
    pub rejected: Vec<Id>,
    /// Whether some rejected document has no last good version.
    pub lacks_last_good: bool,
}

impl Catalog {
    pub fn in_force(&self) -> Vec<InForce> {
        let of_set = |(name, state): (&Arc<str>, &SetState)| InForce {
            name: name.clone(),
            versions: state.in_force.clone(),
            rejected: state.rejected.clone(),
            lacks_last_good: state.lacks_last_good,
        };
        self.sets.iter().map(of_set).collect()
    }

    pub fn versions(&self, set: &str) -> &[Version] {
        self.sets.get(set).map_or(&[], |state| &state.in_force)
    }

    /// Offers versions from another replica to the set's rejected documents, at the next update.
    pub fn offer(&mut self, set: &str, mut versions: Vec<Version>) {
        let Some(state) = self.sets.get_mut(set) else { return };
        let present: HashSet<&Id> = state.in_force.iter().map(|version| &version.id).collect();
        versions.retain(|version| !present.contains(&version.id));
        state.in_force.extend(versions);
    }

    pub fn update<'a>(
        &mut self,
        sets: impl Iterator<Item = &'a DocumentSet>,
        secrets: &Secrets,
    ) -> Snapshot {
        let mut before = std::mem::take(&mut self.sets);
        let mut joiner = Joiner::new(secrets);
        let sets: Vec<_> = sets.collect();
        for run in sets.chunk_by(|one, next| one.is_resource() == next.is_resource()) {
            let mut clashes = HashMap::new();
            if run[0].is_resource() {
                clashes = claims::settle(joiner.resources(), run, &before);
            }
            for set in run {
                let before = before.remove(&set.name).unwrap_or_default();
                let state = joiner.add_set(set, &before, clashes.get(&set.name));
                self.sets.insert(set.name.clone(), state);
            }
        }
        joiner.finish(true)
    }
}
