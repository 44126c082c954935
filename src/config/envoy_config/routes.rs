//! Reads a `RouteConfiguration`: its virtual hosts and their routes.

use std::sync::OnceLock;

use super::{certainty, filters, nested, runtime_key, type_of};
use crate::config::fields::{Context, Fields, Result, spells};
use crate::config::rules::actions::{EntryReader, header_matcher, parameter_matcher, shown_name};
use crate::config::yaml::YamlNode;
use crate::envoy::gateway::{PathTest, Route, RouteTable, RouteTest, Target, VirtualHost};

const HOST_REWRITES: [&str; 5] = [
    "hostRewriteLiteral",
    "autoHostRewrite",
    "hostRewriteHeader",
    "hostRewritePathRegex",
    "hostRewrite",
];
const PATH_REWRITES: [&str; 4] =
    ["prefixRewrite", "regexRewrite", "pathRewritePolicy", "pathRewrite"];

pub fn read<'a>(node: &'a YamlNode, context: &mut Context<'a>) -> Result<'a, RouteTable> {
    let fields = Fields::new(node, &[])?;
    let mut table = RouteTable::default();
    table.ignores_port = fields.flag("ignorePortInHostMatching")?;
    table.ignores_path_parameters = fields.flag("ignorePathParametersInPathMatching")?;
    table.host_header = fields.text("vhostHeader")?.map(str::to_ascii_lowercase);
    table.limits = filters::limits(fields, context)?;
    for name in fields.list("internalOnlyHeaders")? {
        table.internal_only_headers.push(name.text()?.to_ascii_lowercase());
    }
    for node in fields.list("virtualHosts")? {
        let fields = Fields::new(node, &[])?;
        let domains = fields.list("domains")?.iter().map(YamlNode::text);
        table.add(virtual_host(fields, context)?, domains.collect::<Result<Vec<_>>>()?);
    }
    if let Some(node) = fields.get("vhds") {
        let route = unmodelled(node, "some virtual hosts come on demand", context);
        table.add(VirtualHost::new(vec![route]), ["*"]);
    }
    Ok(table)
}

/// Returns a route that takes every request, and may send anything.
fn unmodelled(node: &YamlNode, reason: &str, context: &Context<'_>) -> Route {
    Route { unmodelled: Some(reason.into()), origin: context.origin(node), ..Route::default() }
}

fn virtual_host<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, VirtualHost> {
    let mut routes = Vec::new();
    if let Some(node) = fields.get("matcher").or(fields.get("routeSpecifiers")) {
        routes.push(unmodelled(node, "Weir does not model routes that a matcher chooses", context));
    }
    for node in fields.list("routes")? {
        routes.push(route(Fields::new(node, &[])?, context)?);
    }
    let mut host = VirtualHost::new(routes);
    host.name = fields.text("name")?.unwrap_or_default().into();
    host.requires_tls =
        fields.text("requireTls")?.is_some_and(|mode| !matches!(mode, "NONE" | "0"));
    host.limits = filters::limits(fields, context)?;
    Ok(host)
}

fn route<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> Result<'a, Route> {
    let metadata = nested(fields, &["metadata", "filterMetadata"])?;
    let mut route = Route {
        name: fields.text("name")?.unwrap_or_default().into(),
        test: test(Fields::new(fields.require("match")?, &[])?, context),
        limits: filters::limits(fields, context)?,
        metadata: metadata.map(|metadata| metadata.node.to_json()).unwrap_or_default(),
        origin: context.origin(fields.node),
        ..Route::default()
    };
    let Some(action) = nested(fields, &["route"])? else {
        let redirects = fields.get("redirect").is_some();
        route.target = if redirects { Target::Redirect } else { Target::DirectResponse };
        return Ok(route);
    };
    if let Some(cluster) = action.text("cluster")? {
        route.target = Target::Cluster(cluster.into());
    }
    route.limits.rate_limits = filters::entries(action, context)?;
    route.includes_host_limits = action.flag("includeVhRateLimits")?;
    route.rewrites_host = HOST_REWRITES.iter().any(|name| action.get(name).is_some());
    route.rewrites_path = PATH_REWRITES.iter().any(|name| action.get(name).is_some());
    let is_for_limits = |key: &str, node: &YamlNode| {
        key.ends_with(".ratelimit") || type_of(node).ends_with(".RateLimitPerRoute")
    };
    let Some(weighted) = nested(action, &["weightedClusters"])? else { return Ok(route) };
    if weighted.node.any_field(&is_for_limits) || filters::count_rate_limits(weighted.node) > 0 {
        route.unmodelled = Some("its weighted clusters have rate limit config of their own".into());
    }
    for cluster in weighted.list("clusters")? {
        route.limits.changed_headers.extend(filters::changed_headers(Fields::new(cluster, &[])?)?);
    }
    Ok(route)
}

/// A condition that cannot be read is recorded by its name, and the others still narrow the route.
fn test<'a>(fields: Fields<'a>, context: &mut Context<'a>) -> RouteTest {
    let mut test = RouteTest::default();
    for (name, node) in fields.iter().filter(|(_, node)| !node.is_null()) {
        let mut reader = EntryReader::new(context, true);
        let is_known = match name {
            _ if spells(name, "runtimeFraction") => {
                let certainty = certainty(node).ok().flatten();
                test.is_never = certainty == Some(false);
                test.runtime_key = runtime_key(node).ok().flatten();
                certainty.is_some()
            }
            _ => add_condition(&mut test, name, node, &mut reader).unwrap_or(false),
        };
        if !is_known {
            test.unknown = Some(shown_name(name, node, &[]));
        }
    }
    test
}

/// Returns whether Weir knows the whole of the condition.
fn add_condition<'a>(
    test: &mut RouteTest,
    name: &str,
    node: &'a YamlNode,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, bool> {
    let is = |camel| spells(name, camel);
    if is("prefix") {
        test.path = PathTest::Prefix(node.text()?.into());
    } else if is("path") {
        test.path = PathTest::Exact(node.text()?.into());
    } else if is("pathSeparatedPrefix") {
        test.path = PathTest::Segments(node.text()?.into());
    } else if is("safeRegex") {
        let regex = Fields::new(node, &[])?.require_text("regex")?;
        test.path = PathTest::Regex(regex.into(), OnceLock::new());
    } else if is("connectMatcher") {
        test.path = PathTest::Connect;
    } else if is("pathMatchPolicy") {
        // What comes before a template's first variable keeps most requests out of doubt.
        let Some(config) = nested(Fields::new(node, &[])?, &["typedConfig"])? else {
            return Ok(false);
        };
        let start = config.require_text("pathTemplate")?.split(['{', '*']).next();
        test.path = PathTest::Prefix(start.unwrap_or_default().into());
        return Ok(false);
    } else if is("caseSensitive") {
        test.ignores_case = !node.flag()?;
    } else if is("grpc") {
        test.is_for_grpc = true;
    } else if is("headers") || is("queryParameters") || is("cookies") {
        for item in node.list()? {
            let (list, matcher) = match name {
                "headers" => (&mut test.headers, header_matcher(item, reader)?),
                "cookies" => {
                    (&mut test.cookies, parameter_matcher(item, &["invertMatch"], reader)?)
                }
                _ => (&mut test.parameters, parameter_matcher(item, &[], reader)?),
            };
            if reader.unknown_field.is_some() {
                return Ok(false);
            }
            list.push(matcher);
        }
    } else {
        return Ok(false);
    }
    Ok(true)
}
