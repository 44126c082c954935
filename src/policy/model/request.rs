//! What a caller asks about, whichever API it came through.

use bytes::Bytes;

use crate::policy::{Period, Unit};

/// The name under which an answer's dynamic metadata has the id of its leases, and the key of the
/// entry in which a later call returns it.
pub const LEASE_KEY: &str = "weir_lease";
/// Envoy is told to send this in place of an id when the first answer had none.
pub const NO_LEASE: &str = "none";

/// One rate limit call: a domain, and the descriptors to count in it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Request {
    pub domain: Bytes,
    pub descriptors: Vec<Descriptor>,
    /// The cost of each descriptor that has none of its own. Zero means one.
    pub hits_addend: u32,
    /// Whether a cost without a lease id is counted in full, and does not replace the oldest
    /// reservation. It is set for a caller that may give nothing back.
    pub keeps_reservations: bool,
}

/// An ordered list of entries, which is matched against a domain's rules.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Descriptor {
    pub entries: Vec<Entry>,
    pub limit: Option<CallerLimit>,
    /// The descriptor's cost. Zero makes it a check, which counts nothing.
    pub hits_addend: Option<u64>,
    pub is_negative_hits: bool,
    /// The values of its [`LEASE_KEY`] entries, which are not among `entries`.
    pub lease_ids: Vec<Bytes>,
}

/// One key and value of a descriptor. Both are bytes, because a value is whatever an end user put
/// in a header. An entry may be secret, so it has no `Display`; use
/// [`Secrets`](crate::policy::Secrets) to print it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Bytes,
    pub value: Bytes,
}

/// What a descriptor does to its counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cost {
    Take(u64),
    /// A check asks whether any quota remains, and counts nothing.
    Check,
    Refund(u64),
}

/// A limit that the caller supplies in place of the configured one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallerLimit {
    pub amount: u32,
    pub period: Period,
}

impl Request {
    pub const MAX_BYTES: usize = 4 << 20;
    pub const MAX_DESCRIPTORS: usize = 4096;
    /// An Envoy Gateway rule may match 128 headers, and other parts of the request beside them.
    pub const MAX_ENTRIES: usize = 160;

    /// Makes a request whose cost is 1.
    pub fn new(domain: &str, descriptors: impl IntoIterator<Item = Vec<Entry>>) -> Self {
        let descriptors = descriptors.into_iter().map(Descriptor::new);
        Self {
            domain: Bytes::copy_from_slice(domain.as_bytes()),
            descriptors: descriptors.collect(),
            hits_addend: 0,
            keeps_reservations: false,
        }
    }

    /// Checks the number of descriptors, and the number of entries in the longest descriptor.
    pub fn check_size(descriptors: usize, entries: usize) -> Result<(), String> {
        if descriptors > Self::MAX_DESCRIPTORS {
            return Err(format!(
                "the request has {descriptors} descriptors; the most is {}",
                Self::MAX_DESCRIPTORS
            ));
        }
        if entries > Self::MAX_ENTRIES {
            return Err(format!(
                "a descriptor has {entries} entries; the most is {}",
                Self::MAX_ENTRIES
            ));
        }
        Ok(())
    }

    /// Whether this call reports the end of a request, and so takes no leases.
    pub fn ends_leases(&self) -> bool {
        self.descriptors.iter().any(|descriptor| !descriptor.lease_ids.is_empty())
    }

    /// Returns the cost that the caller gave for the descriptor, and not the default of 1.
    pub fn stated_cost(&self, descriptor: &Descriptor) -> Option<u64> {
        let of_request = (self.hits_addend > 0).then_some(self.hits_addend.into());
        descriptor.hits_addend.or(of_request).filter(|_| !descriptor.is_negative_hits)
    }

    pub fn cost(&self, descriptor: &Descriptor) -> Cost {
        match descriptor.hits_addend.unwrap_or(self.hits_addend.max(1).into()) {
            amount if descriptor.is_negative_hits => Cost::Refund(amount),
            0 => Cost::Check,
            amount => Cost::Take(amount),
        }
    }
}

impl Descriptor {
    /// Sets the lease ids apart, so that they are not matched against rules, counted or logged.
    pub fn new(mut entries: Vec<Entry>) -> Self {
        let leases = entries.extract_if(.., |entry| entry.key == LEASE_KEY);
        let lease_ids = leases.map(|entry| entry.value).collect();
        Self { entries, lease_ids, ..Self::default() }
    }
}

impl CallerLimit {
    /// Converts the API's numbers. An invalid override gives `None`, which leaves the configured
    /// limit in force. An error would let the request through.
    pub fn new(amount: u32, unit: i32, multiplier: Option<u32>) -> Option<Self> {
        Some(Self {
            amount,
            period: Period::new(Unit::from_number(unit)?, multiplier.unwrap_or(1).max(1))?,
        })
    }
}

impl Entry {
    pub fn new(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self {
            key: Bytes::copy_from_slice(key.as_ref()),
            value: Bytes::copy_from_slice(value.as_ref()),
        }
    }

    pub fn is(&self, key: &str, value: &str) -> bool {
        self.key == key && self.value == value
    }
}
