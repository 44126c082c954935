//! Weir behind a real Envoy, and its model of Envoy compared with the real one.

mod envoy_gateway;
mod example_bootstrap;
mod explain_accuracy;
mod generated_config;
mod leases;
mod regexes;
mod route_accuracy;
