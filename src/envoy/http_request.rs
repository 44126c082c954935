//! Runs actions on an HTTP request as Envoy does. A test compares the results with a real Envoy's.

use std::net::IpAddr;

use bytes::Bytes;
use ipnet::IpNet;
use serde_json::Value;
use smol_str::{SmolStr, StrExt, format_smolstr};

use super::manager::EXTERNAL_ADDRESS;
use super::{Manager, Miss, path};
use crate::policy::{
    Action, ActionList, CallerLimit, CostSource, HitsAddend, LimitSource, MetadataKey,
    MetadataSource, Unit,
};

/// The names that a bootstrap from `weir envoy` gives Envoy itself and its upstream.
pub const SOURCE_CLUSTER: &str = "gateway";
pub const DESTINATION_CLUSTER: &str = "upstream";

/// Envoy keeps one field for each of these, so a repeat is joined to the first with a comma.
const SINGLE_FIELD_HEADERS: [&str; 13] = [
    "accept",
    "accept-encoding",
    "authorization",
    "cache-control",
    "content-type",
    "origin",
    "referer",
    "user-agent",
    "via",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
];

/// An HTTP request as the rate limit filter sees it.
#[derive(Clone, Debug)]
pub struct HttpRequest {
    /// The headers and pseudo-headers, with names in lower case. Short text is stored inline, since
    /// a replay makes a request for each line.
    headers: Vec<(SmolStr, SmolStr)>,
    response_headers: Vec<(SmolStr, SmolStr)>,
    peer: IpAddr,
    remote_address: IpAddr,
    remote_text: SmolStr,
    pub source_cluster: SmolStr,
    pub destination_cluster: SmolStr,
    /// The cost that a log states, which replaces the value of every cost format.
    pub stated_cost: Option<u64>,
    /// Both kinds of metadata are objects whose keys are filter namespaces.
    dynamic_metadata: Value,
    route_metadata: Value,
}

impl HttpRequest {
    /// Makes the request that the filters see, from what `peer` sent to this connection manager. The
    /// error says why Envoy answers the request itself.
    pub fn new<'a>(
        method: &str,
        target: &str,
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
        peer: IpAddr,
        manager: &Manager,
    ) -> Result<Self, &'static str> {
        let target = manager.path.apply(target)?;
        let mut request = Self {
            headers: Vec::with_capacity(12),
            response_headers: Vec::new(),
            peer,
            remote_address: peer,
            remote_text: SmolStr::default(),
            source_cluster: SmolStr::new_static(SOURCE_CLUSTER),
            destination_cluster: SmolStr::new_static(DESTINATION_CLUSTER),
            stated_cost: None,
            dynamic_metadata: Value::Null,
            route_metadata: Value::Null,
        };
        for (name, value) in headers {
            match field_name(&name.to_ascii_lowercase_smolstr()) {
                ":authority" => request.add(":authority", &manager.host(value)),
                name if manager.removes(name) => {}
                name => request.add(name, value),
            }
        }
        let client = manager.client(&request, peer);
        request.remote_address = client;
        request.remote_text = format_address(client);
        if manager.appends_peer {
            let peer =
                if peer == client { request.remote_text.clone() } else { format_address(peer) };
            request.add("x-forwarded-for", &peer);
        }
        let own_scheme = if manager.is_tls { "https" } else { "http" };
        let scheme = match request.values("x-forwarded-proto").next() {
            Some(proto) if proto.eq_ignore_ascii_case("https") => "https",
            Some(proto) if proto.eq_ignore_ascii_case("http") => "http",
            _ => own_scheme,
        };
        for (name, value) in [
            (":method", method.into()),
            (":path", target.into()),
            (":authority", SmolStr::new_static("localhost")),
            (":scheme", SmolStr::new_static(scheme)),
            ("x-forwarded-proto", SmolStr::new_static(own_scheme)),
        ] {
            if request.values(name).next().is_none() {
                request.headers.push((SmolStr::new_static(name), value));
            }
        }
        if manager.is_edge {
            request
                .headers
                .push((SmolStr::new_static(EXTERNAL_ADDRESS), request.remote_text.clone()));
        }
        Ok(request)
    }

    pub fn client(&self) -> IpAddr {
        self.remote_address
    }

    pub fn client_is_peer(&self) -> bool {
        self.remote_address == self.peer
    }

    /// Whether `x-forwarded-for` has more than the hop that Envoy adds.
    pub fn has_earlier_hops(&self) -> bool {
        self.header("x-forwarded-for").contains(',')
    }

    /// Sets the client's address to the one that Envoy is known to have found.
    pub fn set_client(&mut self, client: IpAddr) {
        if client != self.remote_address {
            self.remote_address = client;
            self.remote_text = format_address(client);
            for (_, value) in self.headers.iter_mut().filter(|(name, _)| name == EXTERNAL_ADDRESS) {
                value.clone_from(&self.remote_text);
            }
        }
    }

    pub fn add_response_field(&mut self, name: &str, value: &str) {
        self.response_headers.push((name.into(), value.into()));
    }

    /// Puts a value at a path in the metadata, replacing whatever is in the way.
    pub fn set_metadata<'a>(
        &mut self,
        source: MetadataSource,
        path: impl IntoIterator<Item = &'a str>,
        value: Value,
    ) {
        let root = match source {
            MetadataSource::Dynamic => &mut self.dynamic_metadata,
            MetadataSource::RouteEntry => &mut self.route_metadata,
        };
        let mut target = root;
        for key in path {
            if !target.is_object() {
                *target = Value::Null;
            }
            target = &mut target[key];
        }
        *target = value;
    }

    fn add(&mut self, name: &str, value: &str) {
        match self
            .headers
            .iter_mut()
            .find(|(known, _)| known == name && SINGLE_FIELD_HEADERS.contains(&name))
        {
            Some(_) if value.is_empty() => {}
            Some((_, first)) if first.is_empty() => *first = value.into(),
            Some((_, first)) => *first = format_smolstr!("{first},{value}"),
            None => self.headers.push((name.into(), value.into())),
        }
    }

    /// Returns a header's first value, or nothing if it is absent.
    pub(super) fn header(&self, name: &str) -> &str {
        self.values(name).next().unwrap_or_default()
    }

    pub(super) fn values(&self, name: &str) -> impl Iterator<Item = &str> + Clone {
        self.headers
            .iter()
            .filter(move |(known, _)| known == field_name(name))
            .map(|(_, value)| &**value)
    }

    /// Returns the value of the entry that an action makes.
    pub(super) fn value<'a>(&self, action: &'a Action) -> Result<Bytes, Miss<'a>> {
        let value: &str = match action {
            Action::SourceCluster => &self.source_cluster,
            Action::DestinationCluster => &self.destination_cluster,
            Action::RemoteAddress => &self.remote_text,
            Action::MaskedRemoteAddress { v4, v6 } => {
                let address = self.remote_address;
                let range = IpNet::new(address, if address.is_ipv4() { *v4 } else { *v6 });
                return Ok(range.unwrap_or(address.into()).trunc().to_string().into());
            }
            Action::Header { name, .. } => self.values(name).next().ok_or(Miss::Header(name))?,
            Action::QueryParameter { name, .. } => {
                let found = self.values(":path").find_map(|target| path::parameter(target, name));
                return Ok(found.ok_or(Miss::Parameter(name))?.into_owned().into());
            }
            Action::GenericKey { value, .. } => value,
            Action::HeaderValueMatch { value, expect, headers, .. } => {
                match headers.iter().find(|matcher| !self.matches(matcher)) {
                    Some(matcher) if *expect => return Err(Miss::Mismatch(matcher)),
                    None if !expect => return Err(Miss::Match(headers)),
                    _ => value,
                }
            }
            Action::ParameterMatch { value, expect, parameters, .. } => {
                if parameters.iter().all(|one| self.matches_decoded_parameter(one)) != *expect {
                    return Err(Miss::Parameters(parameters, *expect));
                }
                value
            }
            Action::AddressMatch { value, ranges, invert, .. } => {
                if ranges.iter().any(|range| range.contains(&self.remote_address)) == *invert {
                    return Err(Miss::Address(ranges, *invert));
                }
                value.as_deref().unwrap_or(&self.remote_text)
            }
            Action::Metadata { source, from, default, .. } => {
                let found = self
                    .metadata(*source, from)
                    .and_then(Value::as_str)
                    .filter(|text| !text.is_empty());
                found.or(default.as_deref()).ok_or(Miss::Metadata(from))?
            }
            Action::Cel { .. } => return Err(Miss::Cel),
            Action::Unknown(name) => return Err(Miss::UnknownAction(name)),
        };
        Ok(Bytes::copy_from_slice(value.as_bytes()))
    }

    /// Returns the descriptor's cost, if it has one.
    pub(super) fn cost<'a>(&self, rate_limit: &'a ActionList) -> Result<Option<u64>, Miss<'a>> {
        let format = match &rate_limit.cost {
            // A gateway that counts tokens sends a check, until it knows how many there were.
            None => return Ok(rate_limit.counts_tokens.then_some(0)),
            Some(HitsAddend::Number(number)) => return Ok(Some(*number)),
            Some(HitsAddend::Format(_)) if self.stated_cost.is_some() => {
                return Ok(self.stated_cost);
            }
            Some(HitsAddend::Format(format)) => format,
        };
        let in_headers = |headers: &[(SmolStr, SmolStr)], names: &[String]| {
            let first =
                |name: &String| headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
            names.iter().find_map(first)?.1.parse().ok()
        };
        let number: Option<f64> = match &format.source {
            CostSource::RequestHeader(names) => in_headers(&self.headers, names),
            CostSource::ResponseHeader(names) => in_headers(&self.response_headers, names),
            CostSource::Metadata(path) => path
                .split(':')
                .try_fold(&self.dynamic_metadata, |value, step| value.get(step))
                .and_then(|value| value.as_f64().or_else(|| value.as_str()?.parse().ok())),
            CostSource::Other => return Err(Miss::UnknownCost(&format.text)),
        };
        let number = number.filter(|number| (0.0..=HitsAddend::MAX.into()).contains(number));
        number.map(|number| Some(number as u64)).ok_or(Miss::Cost(&format.text))
    }

    /// Returns the limit override, if there is a complete one.
    pub(super) fn limit(&self, source: &LimitSource) -> Option<CallerLimit> {
        let limit = match source {
            LimitSource::Fixed(limit) => return Some(*limit),
            LimitSource::Metadata(from) => self.metadata(MetadataSource::Dynamic, from)?,
        };
        let unit = Unit::ALL
            .into_iter()
            .find(|unit| *unit != Unit::Week && limit["unit"] == unit.name())?;
        let multiplier = limit["unit_multiplier"].as_f64().map(|number| number as u32);
        CallerLimit::new(limit["requests_per_unit"].as_f64()? as u32, unit as i32, multiplier)
    }

    fn metadata(&self, source: MetadataSource, key: &MetadataKey) -> Option<&Value> {
        let all = if source == MetadataSource::Dynamic {
            &self.dynamic_metadata
        } else {
            &self.route_metadata
        };
        key.path.iter().try_fold(all.get(&key.namespace)?, |value, step| value.get(step))
    }
}

/// Formats an address as `to_string` does, but several times as fast for IPv4.
fn format_address(address: IpAddr) -> SmolStr {
    let IpAddr::V4(address) = address else { return format_smolstr!("{address}") };
    let (mut text, mut length) = ([b'.'; 16], 0);
    for octet in address.octets() {
        let digits = [octet / 100, octet / 10 % 10, octet % 10];
        for digit in &digits[usize::from(octet < 100) + usize::from(octet < 10)..] {
            text[length] = b'0' + digit;
            length += 1;
        }
        length += 1;
    }
    str::from_utf8(&text[..length - 1]).unwrap_or_default().into()
}

fn field_name(name: &str) -> &str {
    if name == "host" { ":authority" } else { name }
}
