//! All that Weir knows of Envoy's behaviour.
//!
//! - `bootstrap` writes Envoy's config, with the help of `actions`, `re2` and `yaml`.
//! - `filter` works out the descriptors that Envoy sends for an HTTP request. `http_request` runs
//!   each action, `path` normalizes the path, and `miss` explains what was left out.
//! - `leases` adds to both what returns a lease's id when a request ends.
//! - `cost` and `cel/` check the format of a `hitsAddend` as Envoy does.

mod actions;
mod bootstrap;
mod cel;
mod cost;
mod filter;
mod http_request;
mod leases;
mod miss;
pub mod path;
mod re2;
mod yaml;

pub use bootstrap::{HostPort, Options, bootstrap, fragment};
pub use cost::{is_header_name, parse_cost};
pub use filter::{Filter, RateLimitEntry, Requests, filters};
pub use http_request::{DESTINATION_CLUSTER, HttpRequest, Miss, SOURCE_CLUSTER};
