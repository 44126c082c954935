//! The lanes to one node: one for each core that has needed it, so that no request crosses threads.

use std::sync::atomic::AtomicU32;
use std::sync::{Arc, OnceLock};

use tokio::runtime::Handle;

use super::breaker::Breaker;
use super::lane::Lane;
use super::link::{Known, Link, Whereabouts};
use super::site::Site;
use crate::cores;

pub struct Lanes {
    /// The first core's. It stands in for any other that is not connected, so its breaker is the node's.
    first: Lane,
    /// By core, with the first place unused.
    others: Box<[OnceLock<Lane>]>,
    node: Node,
}

struct Node {
    site: Arc<Site>,
    whereabouts: Whereabouts,
    known: Known,
    probe: Arc<AtomicU32>,
}

impl Lanes {
    pub fn start(site: &Arc<Site>, name: String, whereabouts: Whereabouts, known: Known) -> Self {
        let node = Node { site: site.clone(), whereabouts, known, probe: Arc::default() };
        let others = site.settings.cores.iter().map(|_| OnceLock::new()).collect();
        Self { first: node.lane(name, 0), others, node }
    }

    /// The one for a request on this thread.
    pub fn own(&self) -> &Lane {
        let core = cores::current();
        let start = || self.node.lane(format!("{} from core {core}", self.breaker().node), core);
        let own = self.others.get(core).filter(|_| core > 0).map(|lane| lane.get_or_init(start));
        own.filter(|lane| lane.breaker.is_sound()).unwrap_or(&self.first)
    }

    pub fn breaker(&self) -> &Arc<Breaker> {
        &self.first.breaker
    }

    /// The number of a probe key that this node owns.
    pub fn probe(&self) -> &AtomicU32 {
        &self.node.probe
    }
}

impl Node {
    fn lane(&self, name: String, core: usize) -> Lane {
        let link = Link {
            whereabouts: self.whereabouts.clone(),
            known: self.known,
            site: self.site.clone(),
            breaker: Arc::new(Breaker::new(name)),
            probe: self.probe.clone(),
            losses: Default::default(),
            keys: Default::default(),
        };
        Lane::start(link, self.site.settings.cores.get(core).unwrap_or(&Handle::current()))
    }
}
