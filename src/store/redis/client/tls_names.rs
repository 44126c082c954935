//! Chooses the name that a node's certificate is verified against.
//!
//! A cluster or Sentinel usually names its nodes by IP address, while a managed service has one
//! certificate, for the host name in the URL. So a node may prove either name. The redis crate
//! verifies one name in a handshake, so the names are tried in turn.

use std::net::SocketAddr;

use hashbrown::HashMap;
use parking_lot::Mutex;
use redis::io::AsyncDNSResolver;
use redis::{RedisError, RedisFuture};

use super::dns::Resolver;
use super::url::{Address, Topology};

/// Nodes come and go, so the table is emptied when it reaches this size.
const MAX_REMEMBERED: usize = 4096;

/// Remembers which name to try first for each node, which spares later connections the failed handshakes.
#[derive(Default)]
pub struct TlsNames(Mutex<HashMap<Address, String>>);

impl TlsNames {
    /// The names that this node may prove, in the order to try them.
    pub fn for_node(&self, node: &Address, topology: &Topology) -> Vec<String> {
        let in_url = topology.addresses();
        let mut names = vec![node.host.clone()];
        // An address that the user wrote must prove its own name.
        if !in_url.contains(node) {
            for address in in_url {
                if !names.contains(&address.host) {
                    names.push(address.host.clone());
                }
            }
        }
        if let Some(first) = self.0.lock().get(node) {
            let index = names.iter().position(|name| name == first).unwrap_or(0);
            names.rotate_left(index);
        }
        names
    }

    pub fn try_first(&self, node: &Address, name: &str) {
        let mut remembered = self.0.lock();
        if remembered.len() >= MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.insert(node.clone(), name.to_owned());
    }
}

/// Whether another name could cure this error. The name is also sent as SNI, by which a server may
/// choose its certificate, so any fault in the certificate counts.
pub fn is_bad_certificate(error: &RedisError) -> bool {
    error.to_string().contains("invalid peer certificate")
}

/// Connects to this host, whichever name is being verified.
pub struct PinnedHost(pub String);

impl AsyncDNSResolver for PinnedHost {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _name: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Resolver.resolve(&self.0, port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_announced_node_may_prove_a_name_from_the_url() {
        let at = |host: &str, port| Address { host: host.into(), port };
        let topology = Topology::Cluster(vec![at("a", 1), at("a", 2), at("b", 1)]);
        let (names, node) = (TlsNames::default(), at("10.0.0.1", 1));
        assert_eq!(names.for_node(&at("b", 1), &topology), ["b"]);
        assert_eq!(names.for_node(&node, &topology), ["10.0.0.1", "a", "b"]);
        names.try_first(&node, "b");
        assert_eq!(names.for_node(&node, &topology), ["b", "10.0.0.1", "a"]);
    }
}
