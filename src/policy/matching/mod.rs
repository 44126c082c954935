//! Finds the rules that apply to a request.
//!
//! `domain` joins resources into a policy, whose rules are indexed by `tree` and `set`. `matches`
//! looks a request up in them. `quota_groups` and `identity` classify the matches, and `reach`
//! finds the rules that a `rateLimits` entry could ever lead to.

pub mod domain;
pub mod identity;
pub mod matches;
pub mod quota_groups;
pub mod reach;
pub mod set;
#[cfg(test)]
mod tests;
pub mod tree;
