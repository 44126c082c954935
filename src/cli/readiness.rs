//! Decides when the server says that it is ready.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use tokio::sync::watch;

use crate::admin::Admin;
use crate::net::Phase;
use crate::source::Publisher;
use crate::store::Store;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Health")]
pub struct Readiness {
    /// Be ready before Kubernetes or the xDS server has been heard. Calls that need them get UNAVAILABLE.
    #[arg(long)]
    ready_before_config: bool,
    /// Be ready only while some document is in force.
    #[arg(long)]
    ready_needs_config: bool,
    /// Be ready only while Redis answers. Every replica then leaves the load balancer at once.
    #[arg(long)]
    ready_needs_store: bool,
}

impl Readiness {
    /// Keeps `phase` up to date from now until the server starts to stop.
    pub fn follow(
        self,
        publisher: Arc<Publisher>,
        store: Store,
        admin: &Admin,
        phase: watch::Sender<Phase>,
    ) {
        let has_started = admin.sync.has_started();
        let update = move || {
            let awaits_records = !*has_started.borrow();
            let reason = self.why_not_ready(&publisher, &store, awaits_records);
            let current = reason.map_or(Phase::Ready, Phase::Unready);
            phase.send_if_modified(|phase| {
                let is_running = matches!(phase, Phase::Ready | Phase::Unready(_));
                let is_modified = is_running && *phase != current;
                if is_modified {
                    *phase = current;
                }
                is_modified
            });
            current != Phase::Ready || self.ready_needs_config || self.ready_needs_store
        };
        if update() {
            tokio::spawn(async move {
                while update() {
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
            });
        }
    }

    fn why_not_ready(
        self,
        publisher: &Publisher,
        store: &Store,
        awaits_records: bool,
    ) -> Option<&'static str> {
        let policy = publisher.policy().load_full();
        let is_restoring = publisher.remotes().any(|remote| remote.is_restoring());
        if (policy.is_partial || is_restoring) && !self.ready_before_config {
            Some("no config is loaded yet")
        } else if self.ready_needs_config && policy.resources().is_empty() {
            Some("no config document is in force")
        } else if self.ready_needs_store && is_down(store) {
            Some("the store is failing")
        } else if awaits_records {
            Some("the admin records have not been read yet")
        } else {
            None
        }
    }
}

/// Whether the store has nodes and all of them are failing.
fn is_down(store: &Store) -> bool {
    let nodes = store.nodes();
    !nodes.is_empty() && nodes.iter().all(|node| node.failure.is_some())
}
