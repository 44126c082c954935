//! All that Weir knows of Envoy's behaviour.
//!
//! - `gateway/` is the model of one Envoy, which comes from its own config or from the rules' actions.
//!   It finds the rate limit filters that a request meets.
//! - `filter` works out the descriptors that those send. `http_request` runs each action, `matcher`
//!   tests headers, and `miss` explains what was left out.
//! - `manager` and `path` are what happens to a request before any filter. `sample` is a request that
//!   a person has typed, and `input` names the facts about one that a log may hold.
//! - `bootstrap` writes Envoy's config, with the help of `access_log`, `actions`, `re2` and `yaml`.
//! - `leases` adds what returns a lease's id when a request ends.
//! - `cost` and `cel/` check the format of a `hitsAddend` as Envoy does.

mod access_log;
mod actions;
mod bootstrap;
mod cel;
mod cost;
mod filter;
pub mod gateway;
mod http_request;
mod input;
mod leases;
mod manager;
mod matcher;
mod miss;
pub mod path;
mod re2;
mod sample;
pub mod yaml;

pub use access_log::HASH_FILTER;
pub use bootstrap::{HostPort, Options, bootstrap, fragment};
pub use cost::{is_header_name, parse_cost};
pub use filter::{Answers, Filter, RateLimitEntry, Requests, UNKNOWN_DOMAIN};
pub use gateway::{Arrival, Doubt, Gateway, Routing};
pub use http_request::{DESTINATION_CLUSTER, HttpRequest, SOURCE_CLUSTER};
pub use input::Input;
pub use manager::{Detector, Manager, StrippedPort};
pub use miss::{Miss, NO_CEL};
pub use sample::{SampleRequest, parse_headers};
