//! Notices changes to the config, keeps last good versions, and publishes the policy.
//!
//! | Part | Its job |
//! | --- | --- |
//! | `files/`, `kubernetes/`, `xds/` | Each watches one source, and hands in sets of documents. |
//! | `publisher.rs` | Takes those sets, swaps in the new policy and logs what changed. |
//! | `catalog/` | Decides which version of each document is in force, and reports on each. |
//! | `last_good/` | Shares the versions in force with other replicas, through Redis. |
//! | `remote.rs` | Tracks whether Kubernetes or the xDS server can be reached. |
//!
//! A new source needs a variant of `publisher::Source`, and a task that calls `Publisher::publish`.

mod catalog;
mod files;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod kubernetes;
mod last_good;
mod publisher;
mod remote;
mod xds;

pub use catalog::{Report, Snapshot, State, join, join_without_lints};
pub use files::{FileSelection, FileWatcher, Files};
pub use kubernetes::{Admission, KubernetesSettings, Review, watch_kubernetes};
pub use last_good::share_last_good;
pub use publisher::Publisher;
pub use xds::{XdsSettings, XdsTls, watch_xds};
