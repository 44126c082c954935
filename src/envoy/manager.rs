//! What Envoy's HTTP connection manager does to a request before any filter sees it.

use std::borrow::Cow;
use std::net::IpAddr;

use ipnet::IpNet;

use super::HttpRequest;
use super::path::PathOptions;

pub(super) const EXTERNAL_ADDRESS: &str = "x-envoy-external-address";

/// The settings of a connection manager that bear on rate limits.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manager {
    /// This is `use_remote_address`, with which Envoy distrusts what a client says of itself.
    pub is_edge: bool,
    /// The first of these that finds an address gives the client's. If none does, the peer is the client.
    pub detectors: Vec<Detector>,
    /// Whether the peer is added to `x-forwarded-for`.
    pub appends_peer: bool,
    pub is_tls: bool,
    pub forwards_client_cert: bool,
    pub path: PathOptions,
    pub stripped_port: StrippedPort,
    pub strips_trailing_dot: bool,
}

/// One way to find the client's address.
#[derive(Clone, Debug, PartialEq)]
pub enum Detector {
    /// It is in `x-forwarded-for`, with this many hops to its right.
    Hop(u32),
    /// It is the last hop in `x-forwarded-for` outside these ranges, if the peer is inside them.
    LastUntrusted(Vec<IpNet>),
    Header(String),
}

/// Which port is taken off a request's host.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum StrippedPort {
    #[default]
    None,
    Only(u16),
    Any,
}

impl Manager {
    /// Returns the settings that `weir envoy` writes, behind this many proxies.
    pub fn generated(trusted_hops: u32) -> Self {
        Self {
            is_edge: true,
            detectors: trusted_hops.checked_sub(1).map(Detector::Hop).into_iter().collect(),
            appends_peer: true,
            path: PathOptions::STRICT,
            ..Self::default()
        }
    }

    /// Whether a client's `x-forwarded-proto` is believed.
    pub(super) fn trusts_proto(&self) -> bool {
        !self.is_edge || !self.detectors.is_empty()
    }

    pub(super) fn removes(&self, header: &str) -> bool {
        match header {
            "x-envoy-internal" => true,
            "x-forwarded-client-cert" => !self.forwards_client_cert,
            "x-forwarded-proto" => !self.trusts_proto(),
            EXTERNAL_ADDRESS => self.is_edge,
            _ => false,
        }
    }

    pub(super) fn host<'a>(&self, sent: &'a str) -> Cow<'a, str> {
        if self.stripped_port == StrippedPort::None && !self.strips_trailing_dot {
            return sent.into();
        }
        let (mut name, port) = split_port(sent);
        if self.strips_trailing_dot {
            name = name.strip_suffix('.').unwrap_or(name);
        }
        match (port, self.stripped_port) {
            (None, _) | (_, StrippedPort::Any) => name.into(),
            (Some(port), StrippedPort::Only(own)) if port.parse() == Ok(own) => name.into(),
            (Some(port), _) => format!("{name}:{port}").into(),
        }
    }

    pub(super) fn client(&self, request: &HttpRequest, peer: IpAddr) -> IpAddr {
        self.detectors.iter().find_map(|detector| detector.detect(request, peer)).unwrap_or(peer)
    }
}

impl Detector {
    fn detect(&self, request: &HttpRequest, peer: IpAddr) -> Option<IpAddr> {
        let parse = |text: &str| text.trim_matches([' ', '\t']).parse::<IpAddr>().ok();
        let mut hops = request.header("x-forwarded-for").rsplit(',');
        match self {
            Self::Hop(skipped) => parse(hops.nth(*skipped as usize)?),
            Self::Header(name) => parse(request.header(name)),
            Self::LastUntrusted(ranges) => {
                let mut address = peer;
                for hop in hops {
                    if !ranges.iter().any(|range| range.contains(&address)) {
                        break;
                    }
                    address = parse(hop)?;
                }
                (address != peer).then_some(address)
            }
        }
    }
}

/// Returns a host's name, and its port if it has one.
pub(super) fn split_port(host: &str) -> (&str, Option<&str>) {
    match host.rsplit_once(':') {
        Some((name, port)) if port.parse::<u32>().is_ok() => (name, Some(port)),
        _ => (host, None),
    }
}
