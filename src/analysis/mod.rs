//! Questions about a policy that need no server.

mod explain;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod lint;
mod query;

pub use explain::{Explanation, Verdict, explain_descriptors, explain_http};
pub use lint::lint;
pub use query::query_escapes;
