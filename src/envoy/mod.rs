//! All that Weir knows of Envoy's behaviour: its config, and which descriptors a request becomes.

mod actions;
mod bootstrap;
mod call;
mod http_request;
mod miss;
pub mod path;
mod re2;
mod yaml;

pub use actions::substitution;
pub use bootstrap::{HostPort, Options, bootstrap, fragment};
pub use call::{Call, List, Requests, calls};
pub use http_request::{DESTINATION_CLUSTER, HttpRequest, SOURCE_CLUSTER};
pub use miss::Miss;
