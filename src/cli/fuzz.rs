//! Fuzzes the parsers of flags and variables.
//!
//! Each line is the value of a flag, and as `NAME=VALUE` one of envoyproxy/ratelimit's variables.
//! What is read means the same once printed, and no password is shown.

use super::admin::words;
use super::compat;
use crate::net::Endpoint;
use crate::observe::metrics::statsd::{Receiver, lines};
use crate::store::Location;
use crate::store::redis::client::url::Topology;

pub fn run(bytes: &[u8]) {
    let Ok(text) = str::from_utf8(bytes) else { return };
    text.lines().for_each(flag);

    let pairs = text.lines().filter_map(|line| line.split_once('='));
    let variables = pairs.map(|(name, value)| (name.into(), value.into())).collect();
    let translation = compat::translate(&variables, &mut vec!["ratelimit".into()], |_| false);
    let _ = translation.validate(|_| false);
    for name in ["store", "grpc-addr", "statsd"] {
        translation.values(name).iter().for_each(|value| flag(value));
    }

    // No tag or template can forge a second line, or another figure.
    let dialect = lines::Dialect::Dog(translation.compat_settings(|_| false).mogrifiers);
    let tags: Vec<_> = variables.into_iter().collect();
    let mut lines = lines::Lines::new(&dialect, &tags);
    lines.count("ratelimit.service.rate_limit.shop.over_limit", 7);
    let rest = lines.text.split_once(':').unwrap().1.strip_prefix("7|c").unwrap();
    assert!(lines.text.lines().count() == 1 && rest.matches('|').count() <= 1);
}

fn flag(text: &str) {
    if let Ok(endpoint) = text.parse::<Endpoint>() {
        let again = endpoint.to_string().parse();
        // Two slashes at the start of a path are one.
        assert!(again == Ok(endpoint) || text.starts_with("unix:////"));
    }
    if let Ok(receiver) = text.parse::<Receiver>() {
        assert_eq!(receiver.to_string(), text);
    }
    let _ = text.parse::<crate::envoy::HostPort>();
    assert_ne!(words::parse_seconds(text), Ok(0));

    if let Ok(Location { topology: Topology::Address(address), .. }) = text.parse() {
        let again = format!("redis://{address}").parse::<Location>().unwrap();
        assert_eq!(again.topology, Topology::Address(address));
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
