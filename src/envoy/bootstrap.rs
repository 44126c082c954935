//! Writes Envoy's configuration from a policy's actions.
//!
//! The text is laid out here and not by a serializer, so that it can carry comments, and because
//! Envoy reads a bare `no` or `on` as a boolean where YAML 1.2 writers leave it unquoted.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use serde_json::{Value, json};

use super::access_log::AccessLog;
use super::filter::{Filter, RateLimitEntry};
use super::gateway::called_domain;
use super::yaml::{self, flow, indent};
use super::{DESTINATION_CLUSTER, Gateway, SOURCE_CLUSTER, actions};
use crate::policy::{Action, Policy, Secrets};

/// Each domain needs a filter and a stage of its own, and Envoy's stages are 0 to 10.
const MAX_DOMAINS: usize = 11;
/// Envoy waits this much longer than Weir waits for its store, so that it hears the fallback.
const TIMEOUT_MARGIN: Duration = Duration::from_millis(50);
const DEFAULT_STORE_TIMEOUT: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A host name or address, and a port.
#[derive(Clone, Debug)]
pub struct HostPort(String, u16);

impl FromStr for HostPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // An IPv6 address with no port would otherwise lose its last group to one.
        let is_host = |host: &str| {
            let is_in_name = |c: char| c.is_alphanumeric() || matches!(c, '-' | '.' | '_');
            !host.is_empty() && host.chars().all(is_in_name) || host.parse::<IpAddr>().is_ok()
        };
        match text
            .rsplit_once(':')
            .map(|(host, port)| (host.trim_matches(['[', ']']), port.parse()))
        {
            Some((host, Ok(port))) if is_host(host) => Ok(Self(host.into(), port)),
            _ => Err("expected HOST:PORT"),
        }
    }
}

/// How Envoy uses Weir.
pub struct Options {
    pub rls: HostPort,
    /// Whether Envoy writes `x-ratelimit-*` headers of its own.
    pub headers: bool,
    pub failure_mode_deny: bool,
    /// How many proxies before Envoy add to `x-forwarded-for`.
    pub trusted_hops: u32,
    /// These say which headers the access log must not have whole.
    pub secrets: Secrets,
}

/// Writes a whole configuration that proxies `listen` to `upstream`.
pub fn bootstrap(
    policy: &Policy,
    listen: SocketAddr,
    upstream: &HostPort,
    options: &Options,
) -> Result<String, Error> {
    let filters = filters_within_stage_limit(policy)?;
    let listen = socket_address(&HostPort(listen.ip().to_string(), listen.port()));
    let rate_limits = indent(&rate_limits(&filters)?, 22);
    let log = AccessLog::new(&filters, &options.secrets);
    let http_filters = indent(&(log.hash_filter() + &http_filters(policy, &filters, options)?), 18);
    check_something_is_limited(policy)?;
    let hops = options.trusted_hops;
    let log = flow(&log.format.into());
    let clusters =
        indent(&(cluster(DESTINATION_CLUSTER, upstream) + &weir_cluster(&options.rls)), 4);
    Ok(format!(
        r#"# Written by `weir envoy`. Run it with: envoy -c FILE
node: {{ id: {SOURCE_CLUSTER}, cluster: {SOURCE_CLUSTER} }}
static_resources:
  listeners:
    - name: ingress
      address: {listen}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # The client's address is the connection's. Behind proxies, give --trusted-hops.
                use_remote_address: true
                xff_num_trusted_hops: {hops}
                # Or /a/../b and //b would get round a limit on /b.
                normalize_path: true
                merge_slashes: true
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        text_format_source:
                          inline_string: {log}
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - match: {{ prefix: / }}
                          route: {{ cluster: {DESTINATION_CLUSTER} }}
{rate_limits}                http_filters:
{http_filters}                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
{clusters}# By default Envoy refuses all but the shortest regular expressions.
layered_runtime:
  layers:
    - name: weir
      static_layer: {{ re2.max_program_size.error_level: 32768 }}
"#
    ))
}

/// Writes only the parts that an existing configuration lacks.
pub fn fragment(policy: &Policy, options: &Options) -> Result<String, Error> {
    let filters = filters_within_stage_limit(policy)?;
    let http_filters = indent(&http_filters(policy, &filters, options)?, 2);
    let cluster = indent(&weir_cluster(&options.rls), 2);
    let rate_limits = rate_limits(&filters)?;
    check_something_is_limited(policy)?;
    let hops = match options.trusted_hops {
        0 => String::new(),
        hops => format!(
            "# In the HTTP connection manager:\nuse_remote_address: true\nxff_num_trusted_hops: {hops}\n\n"
        ),
    };
    Ok(format!(
        "{hops}# In the HTTP connection manager, before the router:\nhttp_filters:\n{http_filters}\n\
         # In static_resources:\nclusters:\n{cluster}\n\
         # In a virtual host, or in a route's `route`:\n{rate_limits}"
    ))
}

fn filters_within_stage_limit(policy: &Policy) -> Result<Vec<Filter>, Error> {
    let filters = Gateway::of_rules(policy, 0).filters;
    match filters.get(MAX_DOMAINS) {
        Some(filter) => Err(Error(format!(
            "Envoy can call at most {MAX_DOMAINS} domains, and `{}` is one more; resources with no `weir/domain` share one",
            filter.domain
        ))),
        None => Ok(filters),
    }
}

fn check_something_is_limited(policy: &Policy) -> Result<(), Error> {
    let can_deny = policy.with_domains().any(|(resource, domain)| {
        let mut early = resource.actions.iter().filter(|rate_limit| !rate_limit.on_stream_done);
        early.any(|rate_limit| rate_limit.limit.is_some() || !rate_limit.reach(domain).is_empty())
    });
    if can_deny {
        return Ok(());
    }
    Err(Error(
        "Envoy would limit nothing: no list in `rateLimits` reaches a rule before the response"
            .into(),
    ))
}

/// Writes the `rate_limits` that go in a route or a virtual host.
fn rate_limits(filters: &[Filter]) -> Result<String, Error> {
    let staged = filters.iter().enumerate().filter(|(_, filter)| !filter.has_costs());
    let text = staged
        .map(|(stage, filter)| rate_limit_entries(filter, stage))
        .collect::<Result<String, _>>()?;
    Ok(if text.is_empty() { "rate_limits: []\n".into() } else { format!("rate_limits:\n{text}") })
}

fn rate_limit_entries(filter: &Filter, stage: usize) -> Result<String, Error> {
    let mut text = String::new();
    for RateLimitEntry { owner, written, actions, lease_action, .. } in &filter.rate_limits {
        let error = |cause| Error(format!("{}: {}: {cause}", written.origin, owner));
        let fields = actions::entry_fields(written).map_err(error)?;
        let comment = format!("{owner}, from {}", written.origin);
        let actions = actions.iter().map(|(action, _)| action).chain(lease_action);
        text += &rate_limit_entry(&comment, actions, fields, stage).map_err(error)?;
    }
    if let Some(action) = &filter.lease_action {
        let comment = "Ends the request's leases, by returning the id from Weir's first answer.";
        let fields = vec![json!({"apply_on_stream_done": true})];
        text += &rate_limit_entry(comment, [action], fields, stage).map_err(Error)?;
    }
    Ok(text)
}

fn rate_limit_entry<'a>(
    comment: &str,
    actions: impl IntoIterator<Item = &'a Action>,
    fields: Vec<Value>,
    stage: usize,
) -> Result<String, String> {
    let mut text = format!("  # {}\n  - actions:\n", yaml::comment(comment));
    for action in actions {
        let _ = writeln!(text, "      - {}", yaml::field(&actions::action(action)?));
    }
    for field in fields.into_iter().chain((stage > 0).then(|| json!({"stage": stage}))) {
        let _ = writeln!(text, "    {}", yaml::field(&field));
    }
    Ok(text)
}

fn http_filters(policy: &Policy, filters: &[Filter], options: &Options) -> Result<String, Error> {
    let deny = options.failure_mode_deny;
    let on_failure = if deny { "refuse the request" } else { "let the request through" };
    let headers = if options.headers { "DRAFT_VERSION_03" } else { "\"OFF\"" };
    let write_filter = |(stage, filter): (usize, &Filter)| {
        let resources = policy.resources().iter().filter(|resource| {
            !resource.actions.is_empty() && called_domain(resource) == &*filter.domain
        });
        let timeouts = resources.flat_map(|resource| resource.rules().next()?.store_timeout);
        let timeout =
            (timeouts.max().unwrap_or(DEFAULT_STORE_TIMEOUT) + TIMEOUT_MARGIN).as_secs_f64();
        let domain = flow(&(*filter.domain).into());
        let inline_rate_limits = if filter.has_costs() {
            let entries = rate_limit_entries(filter, 0)?;
            format!(
                "# Here and not in the route, where Envoy takes no costs.\nrate_limits:\n{entries}"
            )
        } else {
            String::new()
        };
        let inline_rate_limits = indent(&inline_rate_limits, 4);
        let namespace = filter.own_namespace.as_ref().map_or(String::new(), |namespace| {
            format!(
                "    # Or this filter and another would overwrite each other's lease id.\n    metadata_namespace: {namespace}\n"
            )
        });
        Ok(format!(
            r#"- name: envoy.filters.http.ratelimit
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
    domain: {domain}
    stage: {stage}
    timeout: {timeout:.2}s
    # When Weir errs or is late, {on_failure}.
    failure_mode_deny: {deny}
    enable_x_ratelimit_headers: {headers}
    rate_limit_service:
      transport_api_version: V3
      grpc_service:
        envoy_grpc: {{ cluster_name: weir }}
{namespace}{inline_rate_limits}"#
        ))
    };
    filters.iter().enumerate().map(write_filter).collect()
}

fn cluster(name: &str, address: &HostPort) -> String {
    let discovery = if address.0.parse::<IpAddr>().is_ok() {
        "type: STATIC"
    } else {
        "type: STRICT_DNS\n  dns_lookup_family: V4_PREFERRED"
    };
    let address = socket_address(address);
    format!(
        "- name: {name}
  {discovery}
  connect_timeout: 1s
  load_assignment:
    cluster_name: {name}
    endpoints:
      - lb_endpoints:
          - endpoint:
              address: {address}
"
    )
}

fn weir_cluster(rls: &HostPort) -> String {
    cluster("weir", rls)
        + r#"  typed_extension_protocol_options:
    envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
      "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
      explicit_http_config: { http2_protocol_options: {} }
"#
}

fn socket_address(HostPort(host, port): &HostPort) -> String {
    flow(&json!({"socket_address": {"address": host, "port_value": port}}))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_a_name_or_an_address() {
        for (text, host) in [("my_app.svc.:80", "my_app.svc."), ("[::1]:80", "::1")] {
            assert_eq!(text.parse::<HostPort>().unwrap().0, host);
        }
        for text in ["2001:db8::1", "app:80:80", "a b:80", "http://app:80", ":80"] {
            assert!(text.parse::<HostPort>().is_err(), "{text}");
        }
    }
}
