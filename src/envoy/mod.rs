//! All that Weir knows of Envoy's behaviour: its config, and which descriptors a request becomes.

mod actions;
mod bootstrap;
mod call;
mod cel;
mod cost;
mod http_request;
mod miss;
pub mod path;
mod re2;
mod yaml;

pub use bootstrap::{HostPort, Options, bootstrap, fragment};
pub use call::{Call, List, Requests, calls};
pub use cost::{is_header_name, parse_cost};
pub use http_request::{DESTINATION_CLUSTER, HttpRequest, SOURCE_CLUSTER};
pub use miss::Miss;
