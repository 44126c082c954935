//! Each line is the value of a flag, and as `NAME=VALUE` one of envoyproxy/ratelimit's variables.
//! What is read means the same once printed, and no password is shown.
#![no_main]

#[path = "../../src/cli/compat/mod.rs"]
mod compat;
#[path = "../../src/metrics/statsd/lines.rs"]
mod lines;
#[path = "../../src/net/listener.rs"]
mod listener;
#[path = "../../src/metrics/statsd/socket.rs"]
mod socket;
#[path = "../../src/store/redis/url.rs"]
mod url;
#[path = "../../src/cli/admin/words.rs"]
mod words;

/// Stands in for what the variables are translated to, here and below.
mod metrics {
    pub mod statsd {
        pub use crate::lines::Mogrifier;
    }

    #[derive(Clone, Debug)]
    pub struct TraceSettings {
        pub service: Vec<(&'static str, String)>,
        pub sampling_rate: Option<f64>,
        pub is_grpc: Option<bool>,
    }
}

mod source {
    #[derive(Clone, Debug, Default)]
    pub enum Reading {
        #[default]
        ByEnding,
        EveryFile {
            dot_files: bool,
            siblings: bool,
        },
    }
}

use listener::Endpoint;
use url::{Location, Topology};

libfuzzer_sys::fuzz_target!(|text: &str| {
    text.lines().for_each(flag);

    let pairs = text.lines().filter_map(|line| line.split_once('='));
    let variables = pairs.map(|(name, value)| (name.into(), value.into())).collect();
    let translation = compat::translate(&variables, &mut vec!["ratelimit".into()], |_| false);
    let _ = translation.admit(|_| false);
    for name in ["store", "grpc-addr", "statsd"] {
        translation.values(name).iter().for_each(|value| flag(value));
    }

    // No tag or template can forge a second line, or another figure.
    let dialect = lines::Dialect::Dog(translation.stand_in(|_| false).mogrifiers);
    let tags: Vec<_> = variables.into_iter().collect();
    let mut lines = lines::Lines::new(&dialect, &tags);
    lines.count("ratelimit.service.rate_limit.shop.over_limit", 7);
    let rest = lines.text.split_once(':').unwrap().1.strip_prefix("7|c").unwrap();
    assert!(lines.text.lines().count() == 1 && rest.matches('|').count() <= 1);
});

fn flag(text: &str) {
    if let Ok(endpoint) = text.parse::<Endpoint>() {
        let again = endpoint.to_string().parse();
        // Two slashes at the start of a path are one.
        assert!(again == Ok(endpoint) || text.starts_with("unix:////"));
    }
    if let Ok(receiver) = text.parse::<socket::Receiver>() {
        assert_eq!(receiver.to_string(), text);
    }
    let _ = text.parse::<weir_fuzz::envoy::HostPort>();
    assert_ne!(words::parse_seconds(text), Ok(0));

    if let Ok(Location { topology: Topology::Single(address), .. }) = text.parse() {
        let again = format!("redis://{address}").parse::<Location>().unwrap();
        assert_eq!(again.topology, Topology::Single(address));
    }
    // A password may hold any character.
    let Some((scheme, rest)) = text.split_once("://") else { return };
    let Some((password, rest)) = rest.rsplit_once('@') else { return };
    let shown =
        match format!("{scheme}://:\u{10ffff}{password}\u{10ffff}@{rest}").parse::<Location>() {
            Ok(location) => location.topology.to_string(),
            Err(cause) => cause,
        };
    assert!(!shown.contains('\u{10ffff}') || rest.contains(['\u{10ffff}', '%']), "{shown}");
}
