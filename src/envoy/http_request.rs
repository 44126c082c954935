//! Runs actions on an HTTP request as Envoy does. A test compares the results with a real Envoy's.

use std::borrow::Cow;
use std::net::IpAddr;

use bytes::Bytes;
use ipnet::IpNet;
use serde_json::Value;
use smol_str::{SmolStr, StrExt, format_smolstr};

use super::path;
use crate::policy::{
    Action, ActionList, CallerLimit, CostSource, HeaderMatcher, HeaderTest, HitsAddend,
    MetadataKey, MetadataSource, Unit,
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

/// The reason that a `rateLimits` entry leaves out an entry or its whole descriptor.
#[derive(Clone, Copy, Debug)]
pub enum Miss<'a> {
    Header(&'a str),
    Parameter(&'a str),
    Mismatch(&'a HeaderMatcher),
    /// The headers all match, but the action is for requests in which they do not.
    Match(&'a [HeaderMatcher]),
    Metadata(&'a MetadataKey),
    Cel,
    UnknownAction(&'a str),
    /// This format gives no number that Envoy accepts.
    Cost(&'a str),
    UnknownCost(&'a str),
    Ambiguous(&'a str),
}

/// An HTTP request as the rate limit filter sees it.
#[derive(Clone, Debug)]
pub struct HttpRequest {
    /// The headers and pseudo-headers, with names in lower case. Short text is stored inline, since
    /// a replay makes a request for each line.
    headers: Vec<(SmolStr, SmolStr)>,
    response_headers: Vec<(SmolStr, SmolStr)>,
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
    /// `headers` are `name: value` lines, or `name;` for an empty one. The error names a bad line.
    pub fn new(
        method: &str,
        target: &str,
        headers: &[String],
        peer: IpAddr,
        trusted_hops: u32,
    ) -> Result<Self, String> {
        let headers =
            headers.iter().map(|line| parse_header(line)).collect::<Result<Vec<_>, _>>()?;
        Self::from_fields(method, target, headers, peer, trusted_hops)
    }

    /// `peer` is the connection's address, and `trusted_hops` the number of proxies before Envoy.
    /// It fails for a target that Envoy refuses.
    pub fn from_fields<'a>(
        method: &str,
        target: &str,
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
        peer: IpAddr,
        trusted_hops: u32,
    ) -> Result<Self, String> {
        if target.contains('#') || target.split('?').next().is_some_and(|path| path.contains("%00"))
        {
            return Err("Envoy answers 400 to a path with `#` or `%00`, before any limit".into());
        }
        let mut request = Self {
            headers: Vec::with_capacity(12),
            response_headers: Vec::new(),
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
                "x-forwarded-client-cert" | "x-envoy-internal" | "x-envoy-external-address" => {}
                "x-forwarded-proto" if trusted_hops == 0 => {}
                name => request.add(name, value),
            }
        }
        let forwarded = trusted_hops.checked_sub(1).and_then(|skipped| {
            let hop =
                request.values("x-forwarded-for").next()?.rsplit(',').nth(skipped as usize)?;
            hop.trim_matches([' ', '\t']).parse().ok()
        });
        request.remote_address = forwarded.unwrap_or(peer);
        let peer = format_address(peer);
        request.add("x-forwarded-for", &peer);
        request.remote_text = forwarded.map_or(peer, format_address);
        let is_https =
            request.values("x-forwarded-proto").any(|proto| proto.eq_ignore_ascii_case("https"));
        for (name, value) in [
            (":method", method.into()),
            (":path", path::normalize(target).into()),
            (":authority", SmolStr::new_static("localhost")),
            (":scheme", SmolStr::new_static(if is_https { "https" } else { "http" })),
            ("x-forwarded-proto", SmolStr::new_static("http")),
            ("x-envoy-external-address", request.remote_text.clone()),
        ] {
            if request.values(name).next().is_none() {
                request.headers.push((SmolStr::new_static(name), value));
            }
        }
        Ok(request)
    }

    /// Adds a `name: value` line to the response, where a cost may come from.
    pub fn add_response_header(&mut self, line: &str) -> Result<(), String> {
        let (name, value) = parse_header(line)?;
        self.add_response_field(name, value);
        Ok(())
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

    pub(super) fn values(&self, name: &str) -> impl Iterator<Item = &str> {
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

    fn matches(&self, matcher: &HeaderMatcher) -> bool {
        let is_absent = self.values(&matcher.name).next().is_none();
        let any = |test: &dyn Fn(&str) -> bool| self.values(&matcher.name).any(test);
        let any_text = |text: &str, test: fn(&str, &str) -> bool| {
            let text = fold_case(text, matcher.ignore_case);
            any(&|value| test(&fold_case(value, matcher.ignore_case), &text))
        };
        let holds = match &matcher.test {
            HeaderTest::Present(wanted) => is_absent != *wanted,
            // An absent header fails every test of its value, inverted or not.
            _ if is_absent => matcher.invert,
            HeaderTest::Exact(text) => any_text(text, |value, text| value == text),
            HeaderTest::Prefix(text) => any_text(text, |value, text| value.starts_with(text)),
            HeaderTest::Suffix(text) => any_text(text, |value, text| value.ends_with(text)),
            HeaderTest::Contains(text) => any_text(text, |value, text| value.contains(text)),
            HeaderTest::Regex(pattern) => any(&|value| pattern.matches(value.as_bytes())),
            HeaderTest::Range(range) => {
                any(&|value| value.parse().is_ok_and(|number| range.contains(&number)))
            }
            HeaderTest::Endpoint(endpoint) => any(&|value| endpoint.matches(value)),
        };
        holds != matcher.invert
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

    /// Returns the limit override at this key of the dynamic metadata, if there is a complete one.
    pub(super) fn limit(&self, from: &MetadataKey) -> Option<CallerLimit> {
        let limit = self.metadata(MetadataSource::Dynamic, from)?;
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

fn fold_case(text: &str, ignore_case: bool) -> Cow<'_, str> {
    if ignore_case { text.to_ascii_lowercase().into() } else { text.into() }
}

fn parse_header(line: &str) -> Result<(&str, &str), String> {
    let colon = line.char_indices().skip(1).find(|(_, c)| *c == ':');
    let (name, value) = colon
        .map(|(at, _)| (&line[..at], &line[at + 1..]))
        .or(line.strip_suffix(';').map(|name| (name, "")))
        .ok_or_else(|| format!("{line:?} is not `name: value`"))?;
    Ok((name.trim(), value.trim_matches([' ', '\t'])))
}
