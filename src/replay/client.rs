//! Works out, from what a log says after Envoy's work, what the connection was like before it.

use std::net::IpAddr;

use super::log::{Slot, Values};
use crate::envoy::Manager;
use crate::policy::parse_ip;

/// A connection as it was before Envoy added to `x-forwarded-for`.
pub struct Client<'a> {
    pub peer: Option<IpAddr>,
    pub forwarded_for: Option<&'a str>,
    /// The address that Envoy took for the client's, if the log's word for that stands.
    pub resolved: Option<IpAddr>,
}

impl<'a> Client<'a> {
    /// `is_real` says whether the log was written under this very manager. Otherwise its hops are what
    /// `--trusted-hops` asks for, and they count for more than the address in the log.
    pub fn new(values: &'a Values<'_>, manager: &Manager, is_real: bool) -> Self {
        let address = |text: &str| parse_ip(text.as_bytes());
        let logged = values.get(Slot::ADDRESS).and_then(address);
        let is_resolved = is_real && values.hints.has_client;
        let resolved = logged.filter(|_| is_resolved);
        let Some(hops) = values.get(Slot::FORWARDED_FOR) else {
            return Self { peer: logged, forwarded_for: None, resolved };
        };
        let (earlier, last) =
            hops.rsplit_once(',').map_or((None, hops), |(earlier, last)| (Some(earlier), last));
        // For a peer on loopback, Envoy adds its own address in place of the peer's.
        if manager.appends_peer
            && values.hints.has_client
            && logged.is_some_and(|one| one.is_loopback())
        {
            return Self { peer: logged, forwarded_for: earlier, resolved };
        }
        // An Envoy that trusts hops logs the client that it found among them.
        let is_among_hops = || hops.rsplit(',').any(|hop| address(hop) == logged);
        if !manager.appends_peer || !(logged.is_none() || is_resolved || is_among_hops()) {
            return Self { peer: logged, forwarded_for: Some(hops), resolved };
        }
        let resolved = logged.filter(|_| is_resolved || manager.detectors.is_empty());
        Self { peer: address(last), forwarded_for: earlier, resolved }
    }
}
