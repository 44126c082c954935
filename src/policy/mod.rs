//! Rules, limits and actions, and the matching of requests against them. Nothing here does I/O.
//!
//! - `model/` has the data: rules, limits, periods, Envoy's actions and the request.
//! - `matching/` joins resources into a [`Policy`] and finds the rules that apply to a request.
//! - `values/` tests one value against a glob, a regular expression or address ranges.
//! - `masking/` hides secrets and makes users' values safe to print.
//!
//! Other folders import everything from here.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod masking;
mod matching;
mod model;
mod values;

pub use masking::hash::short_hash;
pub use masking::safe_text::SafeText;
pub use masking::secrets::{Secrets, text};
pub use matching::domain::{DocumentReferences, Domain, DuplicateRule, Policy, Resource};
pub use matching::identity::Identities;
pub use matching::matches::{
    GENERIC_KEY, Match, MatchStatus, Matches, NO_RULE, SCOPE_DOMAINS, SET_MARKER, Target,
};
pub use matching::quota_groups::{BACKEND_KEY, MODEL_KEY, QuotaGroups};
pub use matching::reach::could_satisfy;
pub use matching::set::Sets;
pub use matching::tree::{Tree, TreeNode};
pub use model::action::{
    Action, ActionList, CostFormat, CostSource, Endpoint, HeaderMatcher, HeaderTest, HitsAddend,
    LimitSource, MetadataKey, MetadataSource,
};
pub use model::duration::parse_duration;
pub use model::limit::{Algorithm, Limit};
pub use model::period::{Period, Timestamp, Unit};
pub use model::request::{CallerLimit, Cost, Descriptor, Entry, LEASE_KEY, NO_LEASE, Request};
pub use model::rule::{Fallback, Origin, Rule, RuleKind, RuleSet, Step, ValueTest};
pub use values::pattern::{Caveat, Pattern};
pub use values::ranges::{RangeMap, Ranges, format_range, parse_ip, parse_range};
pub use values::re2;
