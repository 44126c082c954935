//! Reads a listener's filter chains, and their HTTP connection managers.

use std::sync::Arc;

use super::{digest_without, filters, nested, routes, unpack};
use crate::config::fields::{Context, Fields, Result};
use crate::config::rules::actions::{address_range, header_name};
use crate::config::yaml::YamlNode;
use crate::envoy::gateway::written::{Direction, FilterChain, FilterKind, HttpFilter, RouteSource};
use crate::envoy::path::{EscapedSlashes, PathOptions};
use crate::envoy::{Answers, Detector, Manager, StrippedPort};

/// Returns the chains that serve HTTP.
pub fn read<'a>(listener: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Vec<FilterChain>> {
    let socket = nested(listener, &["address", "socketAddress"])?;
    let listener_port = socket.map(|socket| port(socket, "portValue")).transpose()?.flatten();
    let directions = [
        ("UNSPECIFIED", Some(0), None),
        ("INBOUND", Some(1), Some(Direction::Inbound)),
        ("OUTBOUND", Some(2), Some(Direction::Outbound)),
    ];
    let direction =
        listener.read("trafficDirection", |node| node.choice("direction", &directions))?;

    let mut chains = Vec::new();
    for node in listener.list("filterChains")?.iter().chain(listener.get("defaultFilterChain")) {
        let fields = Fields::new(node, &[])?;
        let Some(manager) = find_manager(fields)? else { continue };
        let mut chain = FilterChain {
            listener_name: listener.text("name")?.unwrap_or_default().into(),
            name: fields.text("name")?.unwrap_or_default().into(),
            port: listener_port,
            listener_port,
            direction: direction.flatten(),
            digest: digest_without(manager, &["statPrefix", "accessLog"]),
            origin: context.origin(manager.node),
            ..FilterChain::default()
        };
        if let Some(test) = nested(fields, &["filterChainMatch"])? {
            chain.port = port(test, "destinationPort")?.or(listener_port);
            for name in test.list("serverNames")? {
                chain.server_names.push(name.text()?.to_ascii_lowercase());
            }
        }
        read_manager(manager, &mut chain, context)?;
        let socket = fields.get("transportSocket").and_then(|socket| socket.peek_text("name"));
        chain.manager.is_tls =
            socket.is_some_and(|name| name.contains("tls") || name.contains("quic"));
        chains.push(chain);
    }
    Ok(chains)
}

fn port<'a>(fields: Fields<'a>, name: &str) -> Result<'a, Option<u16>> {
    fields.read(name, |node| Ok(node.count_up_to(u16::MAX.into())? as u16))
}

fn find_manager(chain: Fields<'_>) -> Result<'_, Option<Fields<'_>>> {
    for filter in chain.list("filters")? {
        let Some(config) = Fields::new(filter, &[])?.get("typedConfig") else { continue };
        let (kind, fields) = unpack(config)?;
        if kind.ends_with(".HttpConnectionManager") {
            return Ok(Some(fields));
        }
    }
    Ok(None)
}

fn read_manager<'a>(
    fields: Fields<'a>,
    chain: &mut FilterChain,
    context: &mut Context<'a>,
) -> Result<'a, ()> {
    let stripped_port = match chain.port {
        _ if fields.flag("stripAnyHostPort")? => StrippedPort::Any,
        Some(port) if fields.flag("stripMatchingHostPort")? => StrippedPort::Only(port),
        _ => StrippedPort::None,
    };
    let client_cert = fields.text("forwardClientCertDetails")?;
    chain.manager = Manager {
        is_edge: fields.flag("useRemoteAddress")?,
        forwards_client_cert: client_cert.is_some_and(|mode| !matches!(mode, "SANITIZE" | "0")),
        path: path_options(fields)?,
        stripped_port,
        strips_trailing_dot: fields.flag("stripTrailingHostDot")?,
        ..Manager::default()
    };
    read_detectors(fields, chain)?;
    let internal = nested(fields, &["internalAddressConfig"])?;
    chain.has_internal_addresses =
        internal.is_some_and(|config| config.get("cidrRanges").is_some());

    if let Some(table) = fields.get("routeConfig") {
        chain.routes = RouteSource::Inline(Arc::new(routes::read(table, context)?));
    } else if let Some(rds) = nested(fields, &["rds"])? {
        chain.routes = RouteSource::Named(rds.text("routeConfigName")?.unwrap_or_default().into());
    }
    if !fields.list("earlyHeaderMutationExtensions")?.is_empty() {
        chain.http_filters.push(HttpFilter {
            name: "early_header_mutation_extensions".into(),
            is_disabled: false,
            is_discovered: false,
            is_wrapper: false,
            kind: FilterKind::Script,
            answers: Answers::None,
        });
    }
    for node in fields.list("httpFilters")? {
        chain.http_filters.push(filters::read(node, context)?);
    }
    Ok(())
}

fn path_options(fields: Fields<'_>) -> Result<'_, PathOptions> {
    let actions = [
        ("IMPLEMENTATION_SPECIFIC_DEFAULT", Some(0), EscapedSlashes::Kept),
        ("KEEP_UNCHANGED", Some(1), EscapedSlashes::Kept),
        ("REJECT_REQUEST", Some(2), EscapedSlashes::Answered),
        ("UNESCAPE_AND_REDIRECT", Some(3), EscapedSlashes::Answered),
        ("UNESCAPE_AND_FORWARD", Some(4), EscapedSlashes::Unescaped),
    ];
    let action =
        fields.read("pathWithEscapedSlashesAction", |node| node.choice("action", &actions))?;
    Ok(PathOptions {
        escaped_slashes: action.unwrap_or_default(),
        normalizes: fields.flag("normalizePath")?,
        merges_slashes: fields.flag("mergeSlashes")?,
    })
}

/// Reads how the manager finds a client's address.
fn read_detectors<'a>(fields: Fields<'a>, chain: &mut FilterChain) -> Result<'a, ()> {
    let hops =
        |fields: Fields<'a>| Ok(fields.read("xffNumTrustedHops", YamlNode::count)?.unwrap_or(0));
    let manager = &mut chain.manager;
    let extensions = fields.list("originalIpDetectionExtensions")?;
    if manager.is_edge {
        manager.detectors.extend(hops(fields)?.checked_sub(1).map(Detector::Hop));
        manager.appends_peer = !fields.flag("skipXffAppend")?;
        return Ok(());
    }
    if extensions.is_empty() {
        manager.detectors.push(Detector::Hop(hops(fields)?));
    }
    for extension in extensions {
        let (kind, config) = unpack(Fields::new(extension, &[])?.require("typedConfig")?)?;
        if kind.ends_with(".CustomHeaderConfig") {
            manager.detectors.push(Detector::Header(header_name(config, "headerName")?));
        } else if kind.ends_with(".XffConfig") {
            manager.appends_peer = config.read("skipXffAppend", YamlNode::flag)? == Some(false);
            manager.detectors.push(match nested(config, &["xffTrustedCidrs"])? {
                Some(trusted) => {
                    let ranges = trusted.list("cidrs")?.iter().map(address_range);
                    Detector::LastUntrusted(ranges.collect::<Result<_>>()?)
                }
                None => Detector::Hop(hops(config)?),
            });
        } else {
            chain.has_unknown_detector = true;
        }
    }
    Ok(())
}
