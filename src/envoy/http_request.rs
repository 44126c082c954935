//! Runs actions on an HTTP request as Envoy does. A test holds this to a real Envoy.

use std::net::IpAddr;

use serde_json::Value;

use crate::policy::{
    Action, Entry, HeaderMatcher, HeaderTest, MetadataKey, MetadataSource, Override, Secrets, Unit,
};

/// The names that a bootstrap from `weir envoy` gives Envoy itself and its upstream.
pub const SOURCE_CLUSTER: &str = "gateway";
pub const DESTINATION_CLUSTER: &str = "upstream";

/// Envoy keeps one field for each of these, so a repeat is joined to the first with a comma.
const SINGLE_FIELD_HEADERS: [&str; 10] = [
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
];

/// A request as the rate limit filter sees it.
#[derive(Clone, Debug)]
pub struct HttpRequest {
    /// With names in lower case, and pseudo-headers too.
    headers: Vec<(String, String)>,
    remote_address: IpAddr,
    pub source_cluster: String,
    pub destination_cluster: String,
    /// Each is an object of filter namespaces.
    pub dynamic_metadata: Value,
    pub route_metadata: Value,
}

impl HttpRequest {
    /// `headers` are `name: value` lines, or `name;` for an empty one. The error names a bad line.
    pub fn new(
        method: &str,
        path: &str,
        headers: &[String],
        remote_address: IpAddr,
    ) -> Result<Self, String> {
        let mut request = Self {
            headers: Vec::new(),
            remote_address,
            source_cluster: SOURCE_CLUSTER.into(),
            destination_cluster: DESTINATION_CLUSTER.into(),
            dynamic_metadata: Value::Null,
            route_metadata: Value::Null,
        };
        for line in headers {
            let colon = line
                .char_indices()
                .skip(1)
                .find(|(_, c)| *c == ':')
                .map(|(at, _)| (&line[..at], &line[at + 1..]));
            let (name, value) = colon
                .or(line.strip_suffix(';').map(|name| (name, "")))
                .ok_or(format!("{line:?} is not `name: value`"))?;
            request.add(
                field_name(&name.trim().to_ascii_lowercase()),
                value.trim_matches([' ', '\t']),
            );
        }
        request.add("x-forwarded-for", &remote_address.to_string());
        let path = normalize(path);
        for (name, value) in [
            (":method", method),
            (":path", &path),
            (":authority", "localhost"),
            (":scheme", "http"),
            ("x-forwarded-proto", "http"),
        ] {
            if request.values(name).next().is_none() {
                request.add(name, value);
            }
        }
        Ok(request)
    }

    fn add(&mut self, name: &str, value: &str) {
        match self
            .headers
            .iter_mut()
            .find(|(known, _)| known == name && SINGLE_FIELD_HEADERS.contains(&name))
        {
            Some(_) if value.is_empty() => {}
            Some((_, first)) if first.is_empty() => *first = value.into(),
            Some((_, first)) => *first = format!("{first},{value}"),
            None => self.headers.push((name.into(), value.into())),
        }
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers
            .iter()
            .filter(move |(known, _)| known == field_name(name))
            .map(|(_, value)| &**value)
    }

    /// The entry that an action gives, or why it gives none.
    pub fn entry(&self, action: &Action, secrets: &Secrets) -> Result<Entry, String> {
        let value = match action {
            Action::SourceCluster => &self.source_cluster,
            Action::DestinationCluster => &self.destination_cluster,
            Action::RemoteAddress => &self.remote_address.to_string(),
            Action::Header { name, .. } => {
                self.values(name).next().ok_or(format!("header {name} is absent"))?
            }
            Action::GenericKey { value, .. } => value,
            Action::HeaderValueMatch { value, expect, headers, .. } => {
                match headers.iter().find_map(|matcher| self.mismatch(matcher, secrets)) {
                    Some(reason) if *expect => return Err(reason),
                    None if !expect => {
                        let all: Vec<String> = headers
                            .iter()
                            .map(|matcher| {
                                format!("{} is {}", matcher.name, secrets.hide_matcher(matcher))
                            })
                            .collect();
                        return Err(format!(
                            "header {}, and the action is for requests where that is not so",
                            all.join(" and ")
                        ));
                    }
                    _ => value,
                }
            }
            Action::Metadata { source, from, default, .. } => {
                let found = self
                    .metadata(*source, from)
                    .and_then(Value::as_str)
                    .filter(|text| !text.is_empty());
                found.or(default.as_deref()).ok_or(format!("metadata {from} holds no text"))?
            }
            Action::Unknown(name) => return Err(format!("the action `{name}` is unknown")),
        };
        Ok(Entry::new(action.key(), value))
    }

    /// Why a header does not match, if it does not.
    fn mismatch(&self, matcher: &HeaderMatcher, secrets: &Secrets) -> Option<String> {
        let (name, values) = (&matcher.name, self.values(&matcher.name).collect::<Vec<_>>());
        let any = |test: &dyn Fn(&str) -> bool| values.iter().any(|value| test(value));
        let holds = match &matcher.test {
            HeaderTest::Present(wanted) => values.is_empty() != *wanted,
            // An absent header fails every test of its value, inverted or not.
            _ if values.is_empty() => matcher.invert,
            HeaderTest::Exact(text) => any(&|value| value == text),
            HeaderTest::Prefix(text) => any(&|value| value.starts_with(text)),
            HeaderTest::Suffix(text) => any(&|value| value.ends_with(text)),
            HeaderTest::Regex(pattern) => any(&|value| pattern.matches(value.as_bytes())),
            HeaderTest::Range(range) => {
                any(&|value| value.parse().is_ok_and(|number| range.contains(&number)))
            }
            HeaderTest::Endpoint(endpoint) => any(&|value| endpoint.matches(value)),
        };
        (holds == matcher.invert).then(|| match values.is_empty() {
            true => format!("header {name} is absent"),
            false => format!(
                "header {name} is {:?}, and must be {}",
                secrets.hide_under(name, &values.join(", ")),
                secrets.hide_matcher(matcher)
            ),
        })
    }

    /// The limit override at this place in the dynamic metadata, if there is a whole one.
    pub fn limit(&self, from: &MetadataKey) -> Option<Override> {
        let limit = self.metadata(MetadataSource::Dynamic, from)?;
        let unit = Unit::ALL
            .into_iter()
            .find(|unit| *unit != Unit::Week && limit["unit"] == unit.name())?;
        let multiplier = limit["unit_multiplier"].as_f64().map(|number| number as u32);
        Override::new(limit["requests_per_unit"].as_f64()? as u32, unit as i32, multiplier)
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

fn field_name(name: &str) -> &str {
    if name == "host" { ":authority" } else { name }
}

/// Decodes needless escapes, resolves `.` and `..`, and merges slashes, as the generated bootstrap
/// has Envoy do.
fn normalize(target: &str) -> String {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let mut pieces = path.split('%');
    let mut path = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.get(..2).and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
            Some(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                path += &format!("{}{}", byte as char, &piece[2..])
            }
            _ => path += &format!("%{piece}"),
        }
    }

    let mut segments = Vec::new();
    for segment in path.trim_start_matches('/').split('/') {
        match segment {
            "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment),
        }
    }
    segments.retain(|segment| !segment.is_empty());
    let is_folder =
        matches!(path.rsplit('/').next(), Some("" | "." | "..")) && !segments.is_empty();
    format!("/{}{}{query}", segments.join("/"), if is_folder { "/" } else { "" })
}
