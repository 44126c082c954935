//! Tests of one descriptor value: globs, regular expressions in RE2's syntax, and address ranges.

pub mod pattern;
pub mod ranges;
pub mod re2;
