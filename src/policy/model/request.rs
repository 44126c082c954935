//! What a caller asks about, whichever API it came through.

use bytes::Bytes;

use crate::policy::{Period, Unit};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Request {
    pub domain: Bytes,
    pub descriptors: Vec<Descriptor>,
    /// The cost of each descriptor that has none of its own. Zero means one.
    pub hits_addend: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Descriptor {
    pub entries: Vec<Entry>,
    pub limit: Option<Override>,
    /// Zero means a look.
    pub hits_addend: Option<u64>,
    pub is_negative_hits: bool,
}

/// Bytes, because a value is whatever an end user put in a header. It has no `Display`, since it may
/// be secret: [`Secrets`](crate::policy::Secrets) makes text of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Bytes,
    pub value: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cost {
    Take(u64),
    /// Asks whether there is room for one more, and counts nothing.
    Look,
    Refund(u64),
}

/// A limit that the caller supplies in place of the configured one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Override {
    pub amount: u32,
    pub period: Period,
}

impl Request {
    pub const MAX_BYTES: usize = 4 << 20;
    pub const MAX_DESCRIPTORS: usize = 4096;
    /// An Envoy Gateway rule may match 128 headers, and other parts of the request beside them.
    pub const MAX_ENTRIES: usize = 160;

    /// A request that costs one.
    pub fn new(domain: &str, descriptors: impl IntoIterator<Item = Vec<Entry>>) -> Self {
        let descriptors =
            descriptors.into_iter().map(|entries| Descriptor { entries, ..Descriptor::default() });
        Self {
            domain: Bytes::copy_from_slice(domain.as_bytes()),
            descriptors: descriptors.collect(),
            hits_addend: 0,
        }
    }

    /// For the number of descriptors, and of entries in the longest.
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

    pub fn cost(&self, descriptor: &Descriptor) -> Cost {
        match descriptor.hits_addend.unwrap_or(self.hits_addend.max(1).into()) {
            amount if descriptor.is_negative_hits => Cost::Refund(amount),
            0 => Cost::Look,
            amount => Cost::Take(amount),
        }
    }
}

impl Override {
    /// From the API's numbers. One that makes no sense is `None`, which leaves the configured limit
    /// in force, where an error would let the request through.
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
