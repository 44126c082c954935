//! Turns users' values into text that may leave the server.
//!
//! `secrets` decides what to mask, and `safe_text` bounds the result and removes control characters.

pub mod hash;
pub mod safe_text;
pub mod secrets;
