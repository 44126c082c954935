//! Answers questions about a policy that need no server.
//!
//! - `explain` says which rules a request would match, and why it would miss the others.
//!   `explain_http` follows a request through Envoy for it, and `lease_notes` has its words for slots, reservations and bans.
//! - `lint` finds rules and actions that can never do anything, and `lease_lint` those about leases.
//!   `gateway_lint` does that with the actions in Envoy's own config.
//! - `query` finds limits on a path that a client can escape by adding a query.
//! - `shared_limits` finds shared limits that one client's denied requests can spend.

mod explain;
mod explain_http;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gateway_lint;
mod lease_lint;
mod lease_notes;
mod lint;
mod query;
mod shared_limits;

pub use explain::{Explanation, SentDescriptor, Verdict, explain_descriptors, parse_descriptors};
pub use explain_http::explain_http;
pub use gateway_lint::lint_gateway;
pub use lint::lint;
pub use query::query_escapes;
pub use shared_limits::shared_limit_notes;
