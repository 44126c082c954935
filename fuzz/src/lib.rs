//! The modules that several targets need, compiled once.

#[path = "../../src/analysis/mod.rs"]
pub mod analysis;
#[path = "../../src/config/mod.rs"]
pub mod config;
#[path = "../../src/envoy/mod.rs"]
pub mod envoy;
#[path = "../../src/policy/mod.rs"]
pub mod policy;
#[path = "../../src/proto.rs"]
pub mod proto;

use std::sync::LazyLock;

/// Reads every part of an HTTP request that an action can.
pub static POLICY: LazyLock<policy::Policy> = LazyLock::new(|| {
    let (mut policy, text) =
        (policy::Policy::default(), include_bytes!("../seeds/config/actions.yaml"));
    for document in config::read(&"file".into(), text, &config::Options::default()) {
        let config::Body::Rules(resource) = document.body else { panic!("{:?}", document.body) };
        assert!(policy.add(&resource).is_ok());
    }
    policy
});
