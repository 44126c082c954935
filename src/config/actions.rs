//! Reads Solo's `rateLimits`: the actions that tell Envoy which descriptors to send.
//!
//! The server counts whatever a gateway sends, so it needs none of this. No fault in a list rejects
//! its document: the list gets a warning, and a doubt that keeps other commands from guessing.

use super::fields::{Fields, spells};
use super::node::Node;
use super::problem::{Context, Result, closest, quoted};
use crate::envoy::{is_header_name, parse_cost};
use crate::policy::{
    Action, ActionList, GENERIC_KEY, HeaderMatcher, HeaderTest, HitsAddend, MetadataKey,
    MetadataSource,
};

const LIST_FIELDS: &[&str] =
    &["actions", "setActions", "limit", "type", "hitsAddend", "applyOnStreamDone"];
const ACTIONS: &[&str] = &[
    "sourceCluster",
    "destinationCluster",
    "requestHeaders",
    "remoteAddress",
    "genericKey",
    "headerValueMatch",
    "metadata",
    "maskedRemoteAddress",
    "queryParameters",
    "cel",
];
const HEADER_TESTS: &[&str] = &[
    "exactMatch",
    "regexMatch",
    "rangeMatch",
    "presentMatch",
    "prefixMatch",
    "suffixMatch",
    "containsMatch",
    "safeRegexMatch",
    "stringMatch",
];
const STRING_TESTS: &[&str] = &["exact", "prefix", "suffix", "contains", "safeRegex"];
/// Unknown, and warned of, but plainly meant for people.
const REMARKS: &[&str] = &["description", "comment"];

/// Reads one item of `rateLimits`.
struct Reader<'c, 'a> {
    context: &'c mut Context<'a>,
    /// The first unknown field. A server can do without it, but Envoy's config cannot.
    unknown: Option<&'a str>,
    /// Why the list cannot be modelled. It quotes no value, since one may be secret.
    doubt: Option<String>,
}

impl<'a> Reader<'_, 'a> {
    fn fields(&mut self, node: &'a Node, known: &[&[&str]]) -> Result<'a, Fields<'a>> {
        let fields = Fields::lenient(node, known, self.context)?;
        let is_known =
            |key| known.iter().copied().flatten().chain(REMARKS).any(|name| spells(key, name));
        self.unknown =
            self.unknown.or(fields.iter().map(|(key, _)| key).find(|key| !is_known(key)));
        Ok(fields)
    }

    /// Turns a fault in this part of the list into a warning and a doubt.
    fn tolerate<T>(&mut self, part: &str, result: Result<'a, T>) -> Option<T> {
        let mut problem = match result {
            Ok(value) => return Some(value),
            Err(problem) => problem,
        };
        problem.cause += "; the rules are in force, but Weir cannot model this list";
        self.context.warn(problem);
        self.doubt.get_or_insert(format!("its {part} cannot be modelled"));
        None
    }

    fn optional<T>(
        &mut self,
        fields: Fields<'a>,
        name: &str,
        read: impl FnOnce(&'a Node, &mut Self) -> Result<'a, T>,
    ) -> Option<T> {
        let result = read(fields.get(name)?, self);
        self.tolerate(&format!("`{name}`"), result)
    }

    fn actions(&mut self, list: &'a Node, in_set: bool) -> Vec<Action> {
        let Some(nodes) = self.tolerate("list of actions", list.list()) else {
            return vec![Action::Unknown("actions".into())];
        };
        let mut actions = Vec::new();
        for node in nodes {
            let name = node.fields().next().map_or("action", |(name, _)| name);
            let result = action(node, in_set, self);
            let action = self.tolerate(&format!("action {}", quoted(name)), result);
            actions.push(action.unwrap_or_else(|| Action::Unknown(name.into())));
        }
        actions
    }
}

pub fn read<'a>(items: &'a [Node], context: &mut Context<'a>) -> Vec<ActionList> {
    items.iter().flat_map(|item| read_item(item, context)).collect()
}

/// An item gives two lists if it has both `actions` and `setActions`.
fn read_item<'a>(item: &'a Node, context: &mut Context<'a>) -> Vec<ActionList> {
    let mut reader = Reader { context, unknown: None, doubt: None };
    let mut shared = ActionList::default();
    let mut found = Vec::new();
    let fields = reader.fields(item, &[LIST_FIELDS]);
    if let Some(fields) = reader.tolerate("fields", fields) {
        shared = beside_actions(fields, &mut reader);
        for (name, is_set) in [("actions", false), ("setActions", true)] {
            let Some(node) = fields.get(name) else { continue };
            let actions = reader.actions(node, is_set);
            if !actions.is_empty() {
                found.push((actions, is_set, node));
            }
        }
    }
    let Reader { context, unknown, doubt } = reader;
    shared.doubt = doubt.or(unknown
        .map(|name| format!("the unknown field {} may change what the list means", quoted(name))));
    // What could not be read may be the list itself, as when its name is misspelt.
    if found.is_empty() && shared.doubt.is_some() {
        found.push((vec![Action::Unknown(unknown.unwrap_or("actions").into())], false, item));
    }
    let list = |(actions, is_set, node)| ActionList {
        actions,
        is_set,
        origin: context.origin(node),
        ..shared.clone()
    };
    found.into_iter().map(list).collect()
}

/// Reads the fields that an item's lists share.
fn beside_actions<'a>(fields: Fields<'a>, reader: &mut Reader<'_, 'a>) -> ActionList {
    let types = [("REQUEST", Some(0), false), ("TOKEN", Some(1), true)];
    let counts_tokens = reader.optional(fields, "type", |node, _| node.choice("type", &types));
    let on_stream_done = reader.optional(fields, "applyOnStreamDone", |node, _| node.flag());
    let list = ActionList {
        counts_tokens: counts_tokens.unwrap_or(false),
        on_stream_done: on_stream_done.unwrap_or(false),
        limit: reader.optional(fields, "limit", limit_source).flatten(),
        cost: reader.optional(fields, "hitsAddend", hits_addend).flatten(),
        ..ActionList::default()
    };
    if let Some(HitsAddend::Format(format)) = &list.cost
        && format.needs_response
        && !list.on_stream_done
    {
        let cause = format!(
            "the cost {} comes with the response, so it needs `applyOnStreamDone`",
            quoted(&format.text)
        );
        reader.context.warn(fields.node.problem(&cause));
        reader.doubt.get_or_insert(cause);
    }
    list
}

fn hits_addend<'a>(node: &'a Node, reader: &mut Reader<'_, 'a>) -> Result<'a, Option<HitsAddend>> {
    let fields = reader.fields(node, &[&["number", "format"]])?;
    match (fields.get("number"), fields.text("format")?) {
        (Some(number), None) => {
            Ok(Some(HitsAddend::Number(at_most(number, HitsAddend::MAX)?.into())))
        }
        (None, Some(format)) => match parse_cost(format) {
            Ok(format) => Ok(Some(HitsAddend::Format(format))),
            Err(why) => {
                Err(node.problem(format!("the cost {} cannot work: {why}", quoted(format))))
            }
        },
        (None, None) if reader.unknown.is_some() => Ok(None),
        _ => Err(node.problem("give one of `number` and `format`")),
    }
}

fn at_most(node: &Node, most: u32) -> Result<'_, u32> {
    let number = u32::try_from(node.integer()?).ok().filter(|number| *number <= most);
    number.ok_or_else(|| node.expected(&format!("a number from 0 to {most}")))
}

fn action<'a>(node: &'a Node, in_set: bool, reader: &mut Reader<'_, 'a>) -> Result<'a, Action> {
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
            reader.context.warn(node.problem(format!(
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
    reader.fields(node, &[ACTIONS])?;

    let mut open = |known: &[&str]| reader.fields(body, &[known]);
    let key_or = |fields: Fields<'a>, default| {
        Ok(fields.text("descriptorKey")?.unwrap_or(default).to_owned())
    };
    Ok(match name {
        "sourceCluster" => open(&[]).map(|_| Action::SourceCluster)?,
        "destinationCluster" => open(&[]).map(|_| Action::DestinationCluster)?,
        "remoteAddress" => open(&[]).map(|_| Action::RemoteAddress)?,
        "maskedRemoteAddress" => {
            let fields = open(&["v4PrefixMaskLen", "v6PrefixMaskLen"])?;
            let length = |name, bits| {
                Ok(fields.read(name, |node| at_most(node, bits))?.unwrap_or(bits) as u8)
            };
            Action::MaskedRemoteAddress {
                v4: length("v4PrefixMaskLen", 32)?,
                v6: length("v6PrefixMaskLen", 128)?,
            }
        }
        "queryParameters" => {
            let fields = open(&["queryParameterName", "descriptorKey", "skipIfAbsent"])?;
            Action::QueryParameter {
                name: fields.require_text("queryParameterName")?.to_owned(),
                key: fields.require_text("descriptorKey")?.to_owned(),
                skip_if_absent: in_set || fields.flag("skipIfAbsent")?,
            }
        }
        "cel" => {
            let fields = open(&["expression", "key"])?;
            fields.require_text("expression")?;
            Action::Cel { key: fields.require_text("key")?.to_owned() }
        }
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
                    .map(|node| header_matcher(node, reader))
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
                from: metadata_key(fields.require("metadataKey")?, reader)?,
                default: fields.text("defaultValue")?.map(str::to_owned),
            }
        }
    })
}

/// A header's name in lower case, as Envoy compares them.
pub fn header_name<'a>(fields: Fields<'a>, field: &str) -> Result<'a, String> {
    let name = fields.require_text(field)?;
    if !is_header_name(name) {
        return Err(fields.require(field)?.expected("a header name"));
    }
    Ok(name.to_ascii_lowercase())
}

fn header_matcher<'a>(node: &'a Node, reader: &mut Reader<'_, 'a>) -> Result<'a, HeaderMatcher> {
    let fields = reader.fields(node, &[&["name", "invertMatch"], HEADER_TESTS])?;
    let mut given = one_of(fields, HEADER_TESTS)?;
    let mut ignore_case = false;
    if let Some((_, "stringMatch", value)) = given {
        let inner = reader.fields(value, &[STRING_TESTS, &["ignoreCase"]])?;
        (given, ignore_case) = (one_of(inner, STRING_TESTS)?, inner.flag("ignoreCase")?);
        if given.is_none() && reader.unknown.is_none() {
            return Err(value.problem(format!("give one of {}", STRING_TESTS.join(", "))));
        }
    }
    let test = match given {
        Some((fields, name, value)) => header_test(fields, name, value, reader)?,
        None => HeaderTest::Present(true),
    };
    if ignore_case && matches!(test, HeaderTest::Regex(_)) {
        reader.context.warn(
            node.problem("Envoy does not apply `ignoreCase` to a regex; start it with `(?i)`"),
        );
        ignore_case = false;
    }
    Ok(HeaderMatcher {
        name: header_name(fields, "name")?,
        test,
        invert: fields.flag("invertMatch")?,
        ignore_case,
    })
}

/// The one of `names` that is given, with its value and the fields that it is among.
fn one_of<'a>(
    fields: Fields<'a>,
    names: &[&'static str],
) -> Result<'a, Option<(Fields<'a>, &'static str, &'a Node)>> {
    let mut given = names.iter().filter_map(|name| Some((fields, *name, fields.get(name)?)));
    match (given.next(), given.next()) {
        (Some((_, first, _)), Some((_, second, _))) => {
            Err(fields.node.problem(format!("give `{first}` or `{second}`, not both")))
        }
        (one, _) => Ok(one),
    }
}

fn header_test<'a>(
    fields: Fields<'a>,
    name: &str,
    value: &'a Node,
    reader: &mut Reader<'_, 'a>,
) -> Result<'a, HeaderTest> {
    let text = || fields.require_text(name).map(str::to_owned);
    Ok(match name.trim_end_matches("Match") {
        "exact" => HeaderTest::Exact(value.text()?.to_owned()),
        "prefix" => HeaderTest::Prefix(text()?),
        "suffix" => HeaderTest::Suffix(text()?),
        "contains" => HeaderTest::Contains(text()?),
        "regex" => HeaderTest::Regex(text().and_then(|_| reader.context.regex(value))?),
        "safeRegex" => {
            let inner = reader.fields(value, &[&["regex", "googleRe2"]])?;
            header_test(inner, "regex", inner.require("regex")?, reader)?
        }
        "range" => range(value, reader)?,
        _ => HeaderTest::Present(value.flag()?),
    })
}

fn range<'a>(node: &'a Node, reader: &mut Reader<'_, 'a>) -> Result<'a, HeaderTest> {
    let fields = reader.fields(node, &[&["start", "end"]])?;
    let edge = |node: &'a Node| {
        i64::try_from(node.integer()?).map_err(|_| node.expected("a 64-bit number"))
    };
    let range = fields.read("start", edge)?.unwrap_or(0)..fields.read("end", edge)?.unwrap_or(0);
    if range.is_empty() {
        reader
            .context
            .warn(node.problem("the range is empty: `end` is exclusive and must be above `start`"));
    }
    Ok(HeaderTest::Range(range))
}

fn limit_source<'a>(
    node: &'a Node,
    reader: &mut Reader<'_, 'a>,
) -> Result<'a, Option<MetadataKey>> {
    reader.fields(node, &[&["dynamicMetadata"]])?.read("dynamicMetadata", |dynamic| {
        metadata_key(reader.fields(dynamic, &[&["metadataKey"]])?.require("metadataKey")?, reader)
    })
}

fn metadata_key<'a>(node: &'a Node, reader: &mut Reader<'_, 'a>) -> Result<'a, MetadataKey> {
    let fields = reader.fields(node, &[&["key", "path"]])?;
    let mut path = Vec::new();
    for segment in fields.list("path")? {
        path.push(reader.fields(segment, &[&["key"]])?.require_text("key")?.to_owned());
    }
    if path.is_empty() {
        return Err(node.problem("`path` is missing or empty"));
    }
    Ok(MetadataKey { namespace: fields.require_text("key")?.to_owned(), path })
}
