//! Reads Solo's `rateLimits` and Envoy's `rate_limits`: the actions that say which descriptors to send.
//!
//! The server counts whatever a gateway sends, so it needs none of this. A fault in an entry does
//! not reject its document. The entry gets a warning, and is marked so that other commands do not
//! guess what it means.
//!
//! - This file reads an entry's own fields, such as `hitsAddend`.
//! - `action` reads one action, and `headers` reads the header matchers in it.
//! - `entry_reader` turns their faults into warnings.

mod action;
mod entry_reader;
mod headers;

pub use action::address_range;
pub use entry_reader::{EntryReader, shown_name};
pub use headers::{header_matcher, header_name, parameter_matcher};

use super::limit;
use crate::config::diagnostics::{Message, message, quote};
use crate::config::fields::{Context, Fields, Result};
use crate::config::yaml::YamlNode;
use crate::envoy::parse_cost;
use crate::policy::{Action, ActionList, CallerLimit, HitsAddend, LimitSource};

const ENTRY_FIELDS: &[&str] =
    &["actions", "setActions", "limit", "type", "hitsAddend", "applyOnStreamDone"];
const ENVOY_FIELDS: &[&str] = &[
    "actions",
    "limit",
    "hitsAddend",
    "applyOnStreamDone",
    "stage",
    "disableKey",
    "xRatelimitOption",
];

pub fn read<'a>(entries: &'a [YamlNode], context: &mut Context<'a>) -> Vec<ActionList> {
    entries.iter().flat_map(|entry| read_entry(entry, EntryReader::new(context, false))).collect()
}

/// Reads an item of `rate_limits` in Envoy's own config, but for its `stage`.
pub fn read_envoys<'a>(entry: &'a YamlNode, context: &mut Context<'a>) -> Option<ActionList> {
    read_entry(entry, EntryReader::new(context, true)).pop()
}

/// An entry gives two lists if it has both `actions` and `setActions`.
fn read_entry<'a>(entry: &'a YamlNode, mut reader: EntryReader<'_, 'a>) -> Vec<ActionList> {
    let mut shared = ActionList::default();
    let mut found = Vec::new();
    let fields = reader
        .fields(entry, &[if reader.is_in_envoy_config { ENVOY_FIELDS } else { ENTRY_FIELDS }]);
    if let Some(fields) = reader.tolerate("fields", fields) {
        shared = shared_fields(fields, &mut reader);
        for (name, is_set) in [("actions", false), ("setActions", true)] {
            let Some(node) = fields.get(name) else { continue };
            let actions = action::read_all(node, is_set, &mut reader);
            if !actions.is_empty() {
                found.push((actions, is_set, node));
            }
        }
    }
    let EntryReader { context, unknown_field, mut unmodelled, .. } = reader;
    if let Some(name) = &unknown_field {
        unmodelled
            .get_or_insert(format!("the unknown field `{name}` may change what the list means"));
    }
    // What could not be read may be the list itself, as when its name is misspelt.
    if found.is_empty() && unmodelled.is_some() {
        let name = unknown_field.unwrap_or_else(|| "actions".into());
        found.push((vec![Action::Unknown(name)], false, entry));
    }
    shared.ambiguity = unmodelled;
    let list = |(actions, is_set, node)| ActionList {
        actions,
        is_set,
        origin: context.origin(node),
        ..shared.clone()
    };
    found.into_iter().map(list).collect()
}

/// Reads the fields that an entry's lists share.
fn shared_fields<'a>(fields: Fields<'a>, reader: &mut EntryReader<'_, 'a>) -> ActionList {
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
        let cause = message!(
            "the cost {} comes with the response, so it needs `applyOnStreamDone`",
            quote::value(&format.text)
        );
        reader.unmodelled.get_or_insert(cause.unmasked());
        reader.context.warn(fields.node.problem(cause));
    }
    list
}

fn hits_addend<'a>(
    node: &'a YamlNode,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, Option<HitsAddend>> {
    let fields = reader.fields(node, &[&["number", "format"]])?;
    if let Some(refund) = fields.get("isNegativeHits").filter(|node| node.flag().is_ok_and(|is| is))
    {
        reader.context.warn(refund.problem(
            "refunds cannot cap the requests in flight, since Envoy refunds denied requests too, and none if it crashes; use `inFlight`",
        ));
    }
    match (fields.get("number"), fields.text("format")?) {
        (Some(number), None) => {
            Ok(Some(HitsAddend::Number(number.count_up_to(HitsAddend::MAX)?.into())))
        }
        (None, Some(format)) => match parse_cost(format) {
            Ok(format) => Ok(Some(HitsAddend::Format(format))),
            Err(why) => {
                // The reason may repeat a part of the format.
                let why = Message::sensitive(why, "`weir check` says why");
                Err(node.problem(message!(
                    "the cost {} cannot work: {}",
                    quote::value(format),
                    why
                )))
            }
        },
        (None, None) if reader.unknown_field.is_some() => Ok(None),
        _ => Err(node.problem("give one of `number` and `format`")),
    }
}

fn limit_source<'a>(
    node: &'a YamlNode,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, Option<LimitSource>> {
    let fields = reader.fields(node, &[&["dynamicMetadata", "rateLimit"]])?;
    if let Some(fixed) = fields.get("rateLimit") {
        let fields = reader.fields(fixed, &[&["requestsPerUnit", "unit"]])?;
        let amount = fields.read("requestsPerUnit", YamlNode::count)?.unwrap_or(0);
        let period = limit::unit(fields.require("unit")?)?.into();
        return Ok(Some(LimitSource::Fixed(CallerLimit { amount, period })));
    }
    let Some(dynamic) = fields.get("dynamicMetadata") else { return Ok(None) };
    let key = reader.fields(dynamic, &[&["metadataKey"]])?.require("metadataKey")?;
    Ok(Some(LimitSource::Metadata(action::metadata_key(key, reader)?)))
}
