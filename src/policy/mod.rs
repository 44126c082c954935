//! Rules, limits and actions, and matching requests against them. Nothing here does I/O.

mod action;
mod domain;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod identity;
mod limit;
mod matching;
mod pattern;
mod period;
mod quota_groups;
mod ranges;
pub mod re2;
mod reach;
mod request;
mod rule;
mod secret;
mod set;
mod shown;
#[cfg(test)]
mod tests;
mod tree;

pub use action::{
    Action, ActionList, CostFormat, CostSource, Endpoint, HeaderMatcher, HeaderTest, HitsAddend,
    MetadataKey, MetadataSource,
};
pub use domain::{Clash, Domain, Policy, Resource, Tie};
pub use identity::Identities;
pub use limit::{Algorithm, Limit};
pub use matching::{
    GENERIC_KEY, Match, Matches, NO_RULE, SCOPE_DOMAINS, SET_MARKER, Standing, Target,
};
pub use pattern::{Caveat, Pattern};
pub use period::{Period, Timestamp, Unit};
pub use quota_groups::{BACKEND_KEY, MODEL_KEY, QuotaGroups};
pub use ranges::{RangeMap, Ranges, parse_ip, parse_range, spell_range};
pub use reach::{RuleSet, could_satisfy};
pub use request::{Cost, Descriptor, Entry, Override, Request};
pub use rule::{Fallback, Origin, Rule, RuleKind, Step, ValueTest};
pub use secret::{Secrets, short_hash, text};
pub use set::Sets;
pub use shown::Shown;
pub use tree::{Node, Tree};
