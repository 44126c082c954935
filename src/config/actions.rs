//! Reads Solo's `rateLimits`: the actions that tell Envoy which descriptors to send.

use super::fields::{Fields, spells};
use super::node::Node;
use super::problem::{Context, Result, closest, quoted};
use crate::policy::{
    Action, ActionList, GENERIC_KEY, HeaderMatcher, HeaderTest, MetadataKey, MetadataSource,
};

const LIST_FIELDS: &[&str] = &["actions", "setActions", "limit", "type", "applyOnStreamDone"];
const ACTIONS: &[&str] = &[
    "sourceCluster",
    "destinationCluster",
    "requestHeaders",
    "remoteAddress",
    "genericKey",
    "headerValueMatch",
    "metadata",
];
const HEADER_TESTS: &[&str] =
    &["exactMatch", "regexMatch", "rangeMatch", "presentMatch", "prefixMatch", "suffixMatch"];

pub fn read<'a>(items: &'a [Node], context: &mut Context<'a>) -> Result<'a, Vec<ActionList>> {
    let mut lists = Vec::new();
    for item in items {
        let fields = Fields::lenient(item, &[LIST_FIELDS], context)?;
        let types = [("REQUEST", Some(0), false), ("TOKEN", Some(1), true)];
        let counts_tokens =
            fields.read("type", |node| node.choice("type", &types))?.unwrap_or(false);
        let limit = fields.read("limit", |node| limit_source(node, context))?.flatten();
        for (name, is_set) in [("actions", false), ("setActions", true)] {
            let nodes = fields.list(name)?;
            if nodes.is_empty() {
                continue;
            }
            let actions =
                nodes.iter().map(|node| action(node, is_set, context)).collect::<Result<_>>()?;
            lists.push(ActionList {
                actions,
                is_set,
                only_when: Vec::new(),
                limit: limit.clone(),
                on_stream_done: fields.flag("applyOnStreamDone")?,
                counts_tokens,
                origin: context.origin(fields.require(name)?),
            });
        }
    }
    Ok(lists)
}

fn action<'a>(node: &'a Node, in_set: bool, context: &mut Context<'a>) -> Result<'a, Action> {
    let given: Vec<_> = Fields::new(node, &[])?.iter().collect();
    let known: Vec<_> = given
        .iter()
        .filter_map(|(key, body)| Some((*ACTIONS.iter().find(|name| spells(key, name))?, *body)))
        .collect();
    let (name, body) = match (&known[..], given.first()) {
        ([one], _) => *one,
        ([], Some((name, _))) => {
            let advice = closest(name, ACTIONS.iter().copied())
                .map(|name| format!("; did you mean `{name}`?"));
            context.warn(node.problem(format!(
                "unknown action {}{}",
                quoted(name),
                advice.unwrap_or_default()
            )));
            return Ok(Action::Unknown((*name).to_owned()));
        }
        ([], None) => {
            return Err(
                node.problem(format!("an action is empty; use one of {}", ACTIONS.join(", ")))
            );
        }
        ([(first, _), (second, _), ..], _) => {
            return Err(node.problem(format!(
                "`{first}` and `{second}` are in one action; is a `-` missing?"
            )));
        }
    };
    Fields::lenient(node, &[ACTIONS], context)?;

    let mut open = |known: &[&str]| Fields::lenient(body, &[known], context);
    let key_or = |fields: Fields<'a>, default| {
        Ok(fields.text("descriptorKey")?.unwrap_or(default).to_owned())
    };
    Ok(match name {
        "sourceCluster" => open(&[]).map(|_| Action::SourceCluster)?,
        "destinationCluster" => open(&[]).map(|_| Action::DestinationCluster)?,
        "remoteAddress" => open(&[]).map(|_| Action::RemoteAddress)?,
        "requestHeaders" => {
            let fields = open(&["headerName", "descriptorKey", "skipIfAbsent"])?;
            Action::Header {
                name: header_name(fields, "headerName")?,
                key: fields.require_text("descriptorKey")?.to_owned(),
                skip_if_absent: in_set || fields.flag("skipIfAbsent")?,
            }
        }
        "genericKey" => {
            let fields = open(&["descriptorValue", "descriptorKey"])?;
            Action::GenericKey {
                key: key_or(fields, GENERIC_KEY)?,
                value: fields.require_text("descriptorValue")?.to_owned(),
            }
        }
        "headerValueMatch" => {
            let fields = open(&["descriptorValue", "descriptorKey", "expectMatch", "headers"])?;
            let headers = fields.list("headers")?;
            if headers.is_empty() {
                return Err(body.problem("`headers` is missing or empty"));
            }
            Action::HeaderValueMatch {
                key: key_or(fields, "header_match")?,
                value: fields.require_text("descriptorValue")?.to_owned(),
                expect: fields.read("expectMatch", Node::flag)?.unwrap_or(true),
                headers: headers
                    .iter()
                    .map(|node| header_matcher(node, context))
                    .collect::<Result<_>>()?,
            }
        }
        _ => {
            let fields = open(&["descriptorKey", "metadataKey", "defaultValue", "source"])?;
            let sources = [
                ("DYNAMIC", Some(0), MetadataSource::Dynamic),
                ("ROUTE_ENTRY", Some(1), MetadataSource::RouteEntry),
            ];
            Action::Metadata {
                key: fields.require_text("descriptorKey")?.to_owned(),
                source: fields
                    .read("source", |node| node.choice("source", &sources))?
                    .unwrap_or(MetadataSource::Dynamic),
                from: metadata_key(fields.require("metadataKey")?, context)?,
                default: fields.text("defaultValue")?.map(str::to_owned),
            }
        }
    })
}

/// A header's name in lower case, as Envoy compares them.
pub fn header_name<'a>(fields: Fields<'a>, field: &str) -> Result<'a, String> {
    let name = fields.require_text(field)?;
    let token = name.strip_prefix(':').unwrap_or(name);
    if token.is_empty()
        || !token
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
    {
        return Err(fields.require(field)?.expected("a header name"));
    }
    Ok(name.to_ascii_lowercase())
}

fn header_matcher<'a>(node: &'a Node, context: &mut Context<'a>) -> Result<'a, HeaderMatcher> {
    let fields = Fields::lenient(node, &[&["name", "invertMatch"], HEADER_TESTS], context)?;
    let mut given = HEADER_TESTS.iter().filter_map(|name| Some((*name, fields.get(name)?)));
    let test = match (given.next(), given.next()) {
        (Some((first, _)), Some((second, _))) => {
            return Err(node.problem(format!("give `{first}` or `{second}`, not both")));
        }
        (Some(("exactMatch", value)), _) => HeaderTest::Exact(value.text()?.to_owned()),
        (Some(("regexMatch", value)), _) => fields
            .require_text("regexMatch")
            .and_then(|_| context.regex(value))
            .map(HeaderTest::Regex)?,
        (Some(("rangeMatch", value)), _) => range(value, context)?,
        (Some(("presentMatch", value)), _) => HeaderTest::Present(value.flag()?),
        (Some(("prefixMatch", _)), _) => {
            HeaderTest::Prefix(fields.require_text("prefixMatch")?.to_owned())
        }
        (Some((suffix, _)), _) => HeaderTest::Suffix(fields.require_text(suffix)?.to_owned()),
        (None, _) => HeaderTest::Present(true),
    };
    Ok(HeaderMatcher {
        name: header_name(fields, "name")?,
        test,
        invert: fields.flag("invertMatch")?,
    })
}

fn range<'a>(node: &'a Node, context: &mut Context<'a>) -> Result<'a, HeaderTest> {
    let fields = Fields::lenient(node, &[&["start", "end"]], context)?;
    let edge = |node: &'a Node| {
        i64::try_from(node.integer()?).map_err(|_| node.expected("a 64-bit number"))
    };
    let range = fields.read("start", edge)?.unwrap_or(0)..fields.read("end", edge)?.unwrap_or(0);
    if range.is_empty() {
        context
            .warn(node.problem("the range is empty: `end` is exclusive and must be above `start`"));
    }
    Ok(HeaderTest::Range(range))
}

fn limit_source<'a>(node: &'a Node, context: &mut Context<'a>) -> Result<'a, Option<MetadataKey>> {
    Fields::lenient(node, &[&["dynamicMetadata"]], context)?.read("dynamicMetadata", |dynamic| {
        metadata_key(
            Fields::lenient(dynamic, &[&["metadataKey"]], context)?.require("metadataKey")?,
            context,
        )
    })
}

fn metadata_key<'a>(node: &'a Node, context: &mut Context<'a>) -> Result<'a, MetadataKey> {
    let fields = Fields::lenient(node, &[&["key", "path"]], context)?;
    let mut path = Vec::new();
    for segment in fields.list("path")? {
        path.push(Fields::lenient(segment, &[&["key"]], context)?.require_text("key")?.to_owned());
    }
    if path.is_empty() {
        return Err(node.problem("`path` is missing or empty"));
    }
    Ok(MetadataKey { namespace: fields.require_text("key")?.to_owned(), path })
}
