//! A request that a person has typed, for `explain` or in a test.

use std::net::{IpAddr, Ipv4Addr};

use serde_json::Value;

use super::{Arrival, Gateway, HttpRequest, Manager, Routing};
use crate::policy::MetadataSource;

/// An HTTP request as a client sends it, with what other filters and the upstream add.
#[derive(Clone, Debug)]
pub struct SampleRequest {
    pub method: String,
    pub path: String,
    pub headers: Vec<(String, String)>,
    pub response_headers: Vec<(String, String)>,
    /// The address that connects to Envoy.
    pub remote_address: IpAddr,
    pub source_cluster: Option<String>,
    pub destination_cluster: Option<String>,
    /// Each value comes with its path, which starts with a namespace.
    pub metadata: Vec<(MetadataSource, Vec<String>, Value)>,
    /// This replaces the value of every cost format.
    pub cost: Option<u64>,
}

impl Default for SampleRequest {
    fn default() -> Self {
        Self {
            method: "GET".into(),
            path: "/".into(),
            headers: Vec::new(),
            response_headers: Vec::new(),
            remote_address: Ipv4Addr::LOCALHOST.into(),
            source_cluster: None,
            destination_cluster: None,
            metadata: Vec::new(),
            cost: None,
        }
    }
}

impl SampleRequest {
    /// Returns the request as the gateway's filters see it, and the way that it takes. The error says
    /// why Envoy answers it before any filter.
    pub fn send<'g>(
        &self,
        gateway: &'g Gateway,
    ) -> Result<(HttpRequest, Routing<'g>), &'static str> {
        let is_host = |name: &str| name.eq_ignore_ascii_case("host") || name == ":authority";
        let host = self.headers.iter().find(|(name, _)| is_host(name)).map(|(_, value)| &**value);
        let arrival = Arrival {
            host,
            cluster: self.destination_cluster.as_deref(),
            // A header that was not typed is absent, but every request has some host.
            knows: &|header| header != ":authority" || host.is_some(),
            port: None,
            is_answered_by_envoy: false,
        };
        gateway.route(&arrival, |manager| self.received_by(manager))
    }

    fn received_by(&self, manager: &Manager) -> Result<HttpRequest, &'static str> {
        let headers = self.headers.iter().map(|(name, value)| (&**name, &**value));
        let mut request =
            HttpRequest::new(&self.method, &self.path, headers, self.remote_address, manager)?;
        for (name, value) in &self.response_headers {
            request.add_response_field(name, value);
        }
        if let Some(name) = &self.source_cluster {
            request.source_cluster = name.into();
        }
        if let Some(name) = &self.destination_cluster {
            request.destination_cluster = name.into();
        }
        for (source, path, value) in &self.metadata {
            request.set_metadata(*source, path.iter().map(String::as_str), value.clone());
        }
        request.stated_cost = self.cost;
        Ok(request)
    }
}

/// Reads `name: value` lines, or `name;` for an empty header. The error names a bad line.
pub fn parse_headers(lines: &[String]) -> Result<Vec<(String, String)>, String> {
    let mut headers = Vec::new();
    for line in lines {
        let colon = line.char_indices().skip(1).find(|(_, c)| *c == ':');
        let (name, value) = colon
            .map(|(at, _)| (&line[..at], &line[at + 1..]))
            .or(line.strip_suffix(';').map(|name| (name, "")))
            .ok_or_else(|| format!("{line:?} is not `name: value`"))?;
        headers.push((name.trim().into(), value.trim_matches([' ', '\t']).into()));
    }
    Ok(headers)
}
