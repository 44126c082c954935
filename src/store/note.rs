//! A number that is kept beside the counters, and is overwritten instead of added to.

use super::Key;

/// A number under a key. It is stored as a fixed window's count is, so a check or a search reads it.
pub struct Note {
    pub key: Key,
    pub value: u64,
    pub lifetime_ms: u64,
}
