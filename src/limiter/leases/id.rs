//! The id of a request's leases.
//!
//! It is base64 of a version, the leases and a checksum. Each lease comes with its budget and the key
//! of its set, so any replica can end it without a lookup. The id needs no signature: it has an
//! effect only where the store has a lease with the same secret. Whoever holds a real id could change
//! its budget, but only a caller that may send any refund can return one.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Buf;
use flate2::Crc;

use super::{Budget, Held};
use crate::store::{Key, Lease};

const VERSION: u8 = 1;

pub fn encode(leases: &[Held]) -> String {
    let mut bytes = Vec::with_capacity(128);
    bytes.push(VERSION);
    for Held { set, lease, budget } in leases {
        bytes.extend(lease.to_bytes());
        if lease.amount > 0 {
            bytes.extend(budget.amount.to_be_bytes());
            bytes.extend(budget.capacity.to_be_bytes());
        }
        bytes.extend(set.as_str().as_bytes());
        bytes.push(b'\n');
    }
    bytes.extend(checksum(&bytes));
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// Returns `None` for anything that [`encode`] did not write.
pub fn decode(id: &[u8]) -> Option<Vec<Held>> {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(id).ok()?;
    let (body, sum) = bytes.split_last_chunk()?;
    let mut rest = body.strip_prefix(&[VERSION]).filter(|_| checksum(body) == *sum)?;
    let mut leases = Vec::new();
    while !rest.is_empty() {
        let lease = Lease::from_bytes(rest.split_off(..Lease::BYTES)?)?;
        let mut budget = Budget::default();
        if lease.amount > 0 {
            budget.amount = rest.try_get_u64().ok()?;
            budget.capacity = rest.try_get_u64().ok()?;
        }
        let line = rest.split_off(..=memchr::memchr(b'\n', rest)?)?;
        leases.push(Held { set: Key::of_lease_set(line.strip_suffix(b"\n")?)?, lease, budget });
    }
    Some(leases)
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = Crc::new();
    crc.update(bytes);
    crc.sum().to_be_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::Timestamp;

    fn leases() -> Vec<Held> {
        let held = |key: &str, amount, budget| Held {
            set: Key::of_lease_set(key.as_bytes()).unwrap(),
            lease: Lease {
                taken_at: Timestamp(1_798_761_600_000),
                amount,
                timeout_ms: 300_000,
                secret: 7.try_into().unwrap(),
            },
            budget: Budget { amount: budget, capacity: budget },
        };
        vec![held("tl:app|user~ann", 0, 0), held("rl@tf3600s:app|team~red", 60, 100)]
    }

    /// During an upgrade, one release ends the leases that another gave.
    #[test]
    fn version_1_is_fixed() {
        let id = "AQEBos6L1AAAAAAAAAST4AAAAAAAAAAHdGw6YXBwfHVzZXJ-YW5uCgEBos6L1AAAAAA8AAST\
                  4AAAAAAAAAAHAAAAAAAAAGQAAAAAAAAAZHJsQHRmMzYwMHM6YXBwfHRlYW1-cmVkCkeAQRY";
        assert_eq!(encode(&leases()), id);
        assert_eq!(decode(id.as_bytes()), Some(leases()));
    }

    #[test]
    fn an_id_that_is_cut_short_or_has_a_wrong_character_is_none() {
        let id = encode(&leases()).into_bytes();
        for index in 0..id.len() {
            let mut damaged = id.clone();
            damaged[index] = if id[index] == b'A' { b'B' } else { b'A' };
            assert_eq!((decode(&id[..index]), decode(&damaged)), (None, None), "{index}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn an_id_with_the_right_checksum_names_only_sets_of_leases(
            changes in prop::collection::vec((0..100_usize, any::<u8>()), 1..4),
            length in 0..120_usize,
        ) {
            let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(encode(&leases())).unwrap();
            for (index, byte) in changes {
                bytes[index] = byte;
            }
            bytes.truncate(length.min(bytes.len() - 4));
            bytes.extend(checksum(&bytes));
            for held in decode(BASE64_URL_SAFE_NO_PAD.encode(bytes).as_bytes()).unwrap_or_default() {
                prop_assert_eq!(held.set.as_str().as_bytes()[1], b'l');
            }
        }
    }
}
