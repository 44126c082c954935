//! Turns users' values into text that may leave the server.
//!
//! `secrets` decides what to mask, and `safe_text` bounds the result and removes control characters.
//! `hash` makes the short hash that stands for a value.

pub mod hash;
pub mod safe_text;
pub mod secrets;
