//! The connections that carry decisions to one node.
//!
//! - A [`Pool`] has one lane for each core that has needed it, so that no request crosses threads.
//! - A `lane` is a bounded queue, and a task that sends it in batches and reconnects.
//! - A `link` is a lane's dealings with the node: connecting, periodic checks and timeouts.

mod lane;
mod link;

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

pub use lane::{Answer, Lane};
pub use link::{AddressSource, AddressWatch};
use link::{Leader, Link, NodeState};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::client::Failure;
use super::health::Breaker;
use super::shared_state::SharedState;
use crate::cores;

/// The lanes to one node.
pub struct Pool {
    /// The first core's lane. The others connect only while it can, and it stands in for any that
    /// is not connected. So its breaker is the node's.
    leader: Lane,
    /// The other cores' lanes, by the core's number. Index 0 is not used.
    followers: Box<[OnceLock<Lane>]>,
    /// Where the leader is connected.
    leader_address: AddressWatch,
    shared: Arc<SharedState>,
    node: Arc<NodeState>,
}

impl Pool {
    pub fn start(
        shared: &Arc<SharedState>,
        name: String,
        address: AddressWatch,
        source: AddressSource,
    ) -> Self {
        let (followers, leader_address) = watch::channel(Err(Failure::Timeout));
        let node = Arc::new(NodeState {
            source,
            probe_key_number: AtomicU32::new(0),
            lifetimes: Default::default(),
        });
        let mut link = Link::new(shared, &node, name, address);
        link.leader = Some(Leader { followers, key_loss: Default::default() });
        Self {
            leader: Lane::start(link, &runtime_of(shared, 0)),
            followers: shared.settings.cores.iter().map(|_| OnceLock::new()).collect(),
            leader_address,
            shared: shared.clone(),
            node,
        }
    }

    /// Returns the lane for a request on this thread.
    pub fn lane(&self) -> &Lane {
        let core = cores::current();
        if core > 0
            && self.breaker().is_closed()
            && let Some(follower) = self.followers.get(core)
        {
            let follower = follower.get_or_init(|| self.start_follower(core));
            if follower.breaker.is_closed() {
                return follower;
            }
        }
        &self.leader
    }

    pub fn breaker(&self) -> &Arc<Breaker> {
        &self.leader.breaker
    }

    /// Has health checks write to the probe key with this number, which the node must own.
    pub fn set_probe_key_number(&self, number: u32) {
        self.node.probe_key_number.store(number, Relaxed);
    }

    fn start_follower(&self, core: usize) -> Lane {
        let name = format!("{} from core {core}", self.breaker().node);
        let link = Link::new(&self.shared, &self.node, name, self.leader_address.clone());
        Lane::start(link, &runtime_of(&self.shared, core))
    }
}

fn runtime_of(shared: &SharedState, core: usize) -> Handle {
    shared.settings.cores.get(core).cloned().unwrap_or_else(Handle::current)
}
