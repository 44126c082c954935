//! The short hashes that stand in for secret or long values.

use sha2::{Digest, Sha256};

/// Returns the first `length` bytes of the SHA-256, in hex.
pub fn short_hash(bytes: impl AsRef<[u8]>, length: usize) -> String {
    let digits =
        Sha256::digest(bytes).into_iter().take(length).flat_map(|byte| [byte >> 4, byte & 15]);
    digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
}
