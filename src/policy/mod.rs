//! Rules, limits and actions, and matching requests against them. Nothing here does I/O.

mod action;
mod domain;
mod limit;
mod matching;
mod pattern;
mod period;
mod request;
mod rule;
mod set;
#[cfg(test)]
mod tests;
mod tree;

pub use action::{Action, ActionList, HeaderMatcher, HeaderTest, MetadataKey, MetadataSource};
pub use domain::{Domain, Policy, Resource};
pub use limit::{Algorithm, Limit};
pub use matching::{GENERIC_KEY, Match, SCOPE_DOMAINS, SET_MARKER, Standing};
pub use pattern::Pattern;
pub use period::{Period, Timestamp, Unit};
pub use request::{Cost, Descriptor, Entry, Override, Request};
pub use rule::{Fallback, Origin, Rule, RuleKind, Step, ValueTest};
pub use set::Sets;
pub use tree::{Node, Tree};
