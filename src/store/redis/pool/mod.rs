//! The connections that carry decisions to one node.
//!
//! - A [`Pool`] has one lane for each core that has needed it, so that no request crosses threads.
//! - A `lane` is a bounded queue, and a task that sends it in batches and reconnects.
//! - Its `window` limits what is in flight, and its `queue` sheds what would be late.
//! - A `link` is a lane's dealings with the node: connecting, round trips and timeouts.
//! - `monitor` schedules the periodic checks, which only the first lane's link runs.

mod lane;
mod link;
mod monitor;
mod queue;
mod window;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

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
        let node = Arc::new(NodeState::new(source));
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
            follower.wake();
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

    /// Has the node checked this many times less often while it is idle.
    pub fn set_idle_slowdown(&self, factor: u32) {
        self.node.idle_slowdown.store(factor, Relaxed);
    }

    /// How long a round trip to the node takes when there is no queue.
    pub fn distance(&self) -> Duration {
        self.node.distance()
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
