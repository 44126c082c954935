//! The fuzz targets, each of which stands beside the code that it tries. `fuzz/` runs them.

use std::sync::LazyLock;

pub use crate::analysis::fuzz::run as request;
pub use crate::cli::fuzz::run as settings;
pub use crate::grpc::fuzz::run as grpc;
pub use crate::net::http2::fuzz::run as http2;
use crate::policy;
pub use crate::policy::fuzz::run as pattern;
pub use crate::replay::fuzz::run as log;
pub use crate::source::fuzz::run as config;
pub use crate::store::key::fuzz::run as key;
pub use crate::store::memory::fuzz::run as stored;

/// Reads every part of an HTTP request that an action can.
pub(crate) static POLICY: LazyLock<policy::Policy> = LazyLock::new(|| {
    let (mut policy, text) =
        (policy::Policy::default(), include_bytes!("../fuzz/seeds/config/actions.yaml"));
    for document in crate::config::read(&"file".into(), text, &crate::config::Options::default()) {
        let crate::config::Body::Rules(resource) = document.body else {
            panic!("{:?}", document.body)
        };
        assert!(policy.add(&resource).is_ok());
    }
    policy
});

#[test]
fn every_target_passes_on_its_seeds() {
    type Target = fn(&[u8]);
    let targets: [(&str, Target); 9] = [
        ("config", config),
        ("grpc", grpc),
        ("http2", http2),
        ("key", key),
        ("log", log),
        ("pattern", pattern),
        ("request", request),
        ("settings", settings),
        ("stored", stored),
    ];
    assert_eq!(std::fs::read_dir("fuzz/seeds").unwrap().count(), targets.len());
    for (name, target) in targets {
        for seed in std::fs::read_dir(format!("fuzz/seeds/{name}")).unwrap() {
            let path = seed.unwrap().path();
            println!("{}", path.display());
            target(&std::fs::read(path).unwrap());
        }
    }
}
