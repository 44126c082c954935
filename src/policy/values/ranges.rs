//! Addresses, and ranges of them.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use hashbrown::HashMap;
use ipnet::IpNet;
use sha2::{Digest, Sha256};

const MAX_SHOWN: usize = 3;

/// Parses an address in any form: in brackets, with a port or a zone, or as IPv4 mapped into IPv6.
pub fn parse_ip(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text).ok()?.trim();
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    let bare = bare
        .split_once('%')
        .filter(|(address, _)| address.contains(':'))
        .map_or(bare, |(address, _)| address);
    let address =
        bare.parse::<IpAddr>().or_else(|_| text.parse::<SocketAddr>().map(|socket| socket.ip()));
    Some(address.ok()?.to_canonical())
}

/// Parses a CIDR range, or an address as a range of full length.
pub fn parse_range(text: &[u8]) -> Option<IpNet> {
    let Some((written, length)) = str::from_utf8(text).ok()?.trim().split_once('/') else {
        return parse_ip(text).map(IpNet::from);
    };
    let (written, length): (IpAddr, u8) = (written.parse().ok()?, length.parse().ok()?);
    let address = written.to_canonical();
    // IPv4 mapped into IPv6 has 96 bits before it.
    let length = if address == written { length } else { length.checked_sub(96)? };
    Some(IpNet::new(address, length).ok()?.trunc())
}

/// Returns the canonical text of a range, or of a single address.
pub fn format_range(range: IpNet) -> String {
    if range.prefix_len() == range.max_prefix_len() {
        range.addr().to_string()
    } else {
        range.to_string()
    }
}

/// A map from address ranges to values. It is grouped by prefix length, so that a lookup costs one
/// probe for each length in use.
#[derive(Debug)]
pub struct RangeMap<T>(BTreeMap<u8, HashMap<IpNet, T>>);

impl<T> Default for RangeMap<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> RangeMap<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, range: IpNet) -> Option<&T> {
        self.0.get(&range.prefix_len())?.get(&range)
    }

    pub fn insert(&mut self, range: IpNet, value: T) {
        self.0.entry(range.prefix_len()).or_default().insert(range, value);
    }

    pub fn remove(&mut self, range: IpNet) {
        self.0.retain(|_, ranges| {
            ranges.remove(&range);
            !ranges.is_empty()
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = (&IpNet, &T)> {
        self.0.values().flatten()
    }

    /// Returns the values of the ranges that contain all of `inner`, longest prefix first.
    pub fn covering(&self, inner: IpNet) -> impl Iterator<Item = &T> {
        let lengths = self.0.range(..=inner.prefix_len()).rev();
        lengths.filter_map(move |(length, ranges)| {
            ranges.get(&IpNet::new(inner.addr(), *length).ok()?.trunc())
        })
    }
}

/// A descriptor's `valueCidr`.
#[derive(Debug)]
pub struct Ranges {
    pub all: RangeMap<()>,
    /// The first few ranges, for display.
    summary: String,
    /// A hash of the whole list that does not depend on its order. It is part of stored keys.
    pub digest: u64,
}

impl Ranges {
    pub fn new(mut list: Vec<IpNet>) -> Self {
        list.sort_unstable();
        list.dedup();
        let mut all = RangeMap::default();
        let mut hasher = Sha256::new();
        for range in &list {
            all.insert(*range, ());
            hasher.update(format!("{range},"));
        }
        let shown: Vec<_> = list.iter().take(MAX_SHOWN).map(IpNet::to_string).collect();
        let more = if list.len() > MAX_SHOWN {
            format!(",+{}", list.len() - MAX_SHOWN)
        } else {
            String::new()
        };
        let digest = hasher.finalize()[..8].iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
        Self { all, summary: shown.join(",") + &more, digest }
    }

    pub fn summary(&self) -> &str {
        &self.summary
    }

    /// The value may be a range too, as Envoy's masked address is.
    pub fn matches(&self, value: &[u8]) -> bool {
        parse_range(value).is_some_and(|inner| self.all.covering(inner).next().is_some())
    }
}

impl PartialEq for Ranges {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl Eq for Ranges {}

impl Hash for Ranges {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.digest.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(200))]

        #[test]
        fn the_longest_prefix_is_that_of_a_plain_search(ranges in prop::collection::vec((0..64_u32, 24..=32_u8), 0..30), address in 0..64_u32) {
            let net = |(bits, length): (u32, u8)| IpNet::new(IpAddr::V4((bits * 4).into()), length).unwrap().trunc();
            let (mut map, inner) = (RangeMap::default(), net((address, 32)));
            ranges.iter().for_each(|range| map.insert(net(*range), net(*range)));
            let expected = ranges.into_iter().map(net).filter(|range| range.contains(&inner)).max_by_key(IpNet::prefix_len);
            prop_assert_eq!(map.covering(inner).next().copied(), expected);
        }
    }
}
