//! Decides when the server says that it is ready.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use tokio::sync::watch;

use crate::net::Phase;
use crate::source::Publisher;
use crate::store::Store;

const POLL: Duration = Duration::from_millis(100);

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
    /// Keeps `phase` true from now until the server starts to stop.
    pub fn follow(self, publisher: Arc<Publisher>, store: Store, phase: watch::Sender<Phase>) {
        let update = move || {
            let now = self.lack(&publisher, &store).map_or(Phase::Ready, Phase::Unready);
            phase.send_if_modified(|phase| {
                matches!(phase, Phase::Ready | Phase::Unready(_))
                    && std::mem::replace(phase, now) != now
            });
            now != Phase::Ready || self.ready_needs_config || self.ready_needs_store
        };
        if update() {
            tokio::spawn(async move {
                while update() {
                    tokio::time::sleep(POLL).await;
                }
            });
        }
    }

    fn lack(self, publisher: &Publisher, store: &Store) -> Option<&'static str> {
        let policy = publisher.policy().load_full();
        if policy.is_partial && !self.ready_before_config {
            Some("no policy is loaded yet")
        } else if self.ready_needs_config && policy.resources().is_empty() {
            Some("no config document is in force")
        } else if self.ready_needs_store && is_down(store) {
            Some("the store is failing")
        } else {
            None
        }
    }
}

/// Whether no node of it is serving.
fn is_down(store: &Store) -> bool {
    store.nodes().iter().map(|node| node.failure.is_some()).min() == Some(true)
}
