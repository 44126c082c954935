//! The lanes to one node: one for each core that has needed it, so that no request crosses threads.

use std::sync::atomic::AtomicU32;
use std::sync::{Arc, OnceLock};

use tokio::runtime::Handle;
use tokio::sync::watch;

use super::breaker::Breaker;
use super::failure::Failure;
use super::lane::Lane;
use super::link::{Known, Lead, Link, Whereabouts};
use super::plain::Keys;
use super::site::Site;
use crate::cores;

pub struct Lanes {
    /// The first core's. The others follow it, and it stands in for any that is not connected. So
    /// its breaker is the node's.
    first: Lane,
    /// By core, with the first place unused.
    others: Box<[OnceLock<Lane>]>,
    node: Node,
}

struct Node {
    site: Arc<Site>,
    /// Where the first lane is connected.
    followed: Whereabouts,
    known: Known,
    probe: Arc<AtomicU32>,
    keys: Arc<Keys>,
}

impl Lanes {
    pub fn start(site: &Arc<Site>, name: String, whereabouts: Whereabouts, known: Known) -> Self {
        let (followers, followed) = watch::channel(Err(Failure::Silent));
        let (probe, keys) = Default::default();
        let node = Node { site: site.clone(), followed, known, probe, keys };
        let lead = Some(Lead { followers, losses: Default::default() });
        let first = node.start(Link { whereabouts, lead, ..node.link(name) }, 0);
        Self { first, others: site.settings.cores.iter().map(|_| OnceLock::new()).collect(), node }
    }

    /// The one for a request on this thread.
    pub fn own(&self) -> &Lane {
        let (core, node) = (cores::current(), &self.node);
        let start =
            || node.start(node.link(format!("{} from core {core}", self.breaker().node)), core);
        let own = self.others.get(core).filter(|_| core > 0 && self.breaker().is_sound());
        own.map(|lane| lane.get_or_init(start))
            .filter(|lane| lane.breaker.is_sound())
            .unwrap_or(&self.first)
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
    fn link(&self, name: String) -> Link {
        Link {
            whereabouts: self.followed.clone(),
            known: self.known,
            site: self.site.clone(),
            breaker: Arc::new(Breaker::new(name)),
            probe: self.probe.clone(),
            keys: self.keys.clone(),
            lead: None,
        }
    }

    fn start(&self, link: Link, core: usize) -> Lane {
        Lane::start(link, self.site.settings.cores.get(core).unwrap_or(&Handle::current()))
    }
}
