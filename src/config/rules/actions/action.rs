//! Reads the actions of a `rateLimits` entry. Each of them makes one entry of a descriptor.

use std::net::IpAddr;

use ipnet::IpNet;

use super::entry_reader::{EntryReader, shown_name};
use super::headers::{header_matcher, header_name, parameter_matcher};
use crate::config::diagnostics::{Message, closest, did_you_mean, message, quote};
use crate::config::fields::{Fields, Result, spells};
use crate::config::yaml::YamlNode;
use crate::policy::{Action, GENERIC_KEY, MetadataKey, MetadataSource};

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
    "queryParameterValueMatch",
    "remoteAddressMatch",
];

/// An action that cannot be read becomes [`Action::Unknown`].
pub fn read_all<'a>(
    list: &'a YamlNode,
    in_set: bool,
    reader: &mut EntryReader<'_, 'a>,
) -> Vec<Action> {
    let Some(nodes) = reader.tolerate("list of actions", list.list()) else {
        return vec![Action::Unknown("actions".into())];
    };
    let mut actions = Vec::new();
    for node in nodes {
        match read(node, in_set, reader) {
            Ok(action) => actions.push(action),
            failure => {
                let name = node
                    .fields()
                    .next()
                    .map_or("action".into(), |(name, body)| shown_name(name, body, ACTIONS));
                reader.tolerate(&format!("action `{name}`"), failure);
                actions.push(Action::Unknown(name));
            }
        }
    }
    actions
}

fn read<'a>(
    node: &'a YamlNode,
    in_set: bool,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, Action> {
    let fields = Fields::new(node, &[])?;
    if reader.is_in_envoy_config
        && let Some(action) = envoys_own(fields, reader)?
    {
        return Ok(action);
    }
    let mut known = fields
        .iter()
        .filter_map(|(key, body)| Some((*ACTIONS.iter().find(|name| spells(key, name))?, body)));
    match (known.next(), known.next()) {
        (Some((name, body)), None) => {
            reader.fields(node, &[ACTIONS])?;
            read_body(name, body, in_set, reader)
        }
        (Some((first, _)), Some((second, _))) => Err(node.problem(message!(
            "`{}` and `{}` are in one action; is a `-` missing?",
            first,
            second
        ))),
        (None, _) => {
            let Some((name, body)) = fields.iter().next() else {
                let names = Message::harmless(ACTIONS.join(", "));
                return Err(node.problem(message!("an action is empty; use one of {}", names)));
            };
            let quoted = quote::field(name, !body.is_null(), ACTIONS);
            let advice = did_you_mean(closest(name, ACTIONS.iter().copied()));
            reader.context.warn(node.problem(message!("unknown action {}{}", quoted, advice)));
            Ok(Action::Unknown(shown_name(name, body, ACTIONS)))
        }
    }
}

/// Reads the actions that `weir envoy` would not write: a deprecated one, and an expression.
fn envoys_own<'a>(
    fields: Fields<'a>,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, Option<Action>> {
    if let Some(body) = fields.get("dynamicMetadata") {
        return read_body("metadata", body, false, reader).map(Some);
    }
    let Some(extension) = fields.get("extension") else { return Ok(None) };
    let Some(config) = Fields::new(extension, &[])?.get("typedConfig") else { return Ok(None) };
    let key = Fields::new(config, &[])?.text("descriptorKey")?;
    Ok(key.map(|key| Action::Cel { key: key.into() }))
}

/// Reads the fields of the action `name`, which is one of [`ACTIONS`].
fn read_body<'a>(
    name: &str,
    body: &'a YamlNode,
    in_set: bool,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, Action> {
    let mut body_fields = |known: &[&'static str]| reader.fields(body, &[known]);
    let key_or = |fields: Fields<'a>, default| {
        Ok(fields.text("descriptorKey")?.unwrap_or(default).to_owned())
    };
    Ok(match name {
        "sourceCluster" => body_fields(&[]).map(|_| Action::SourceCluster)?,
        "destinationCluster" => body_fields(&[]).map(|_| Action::DestinationCluster)?,
        "remoteAddress" => body_fields(&[]).map(|_| Action::RemoteAddress)?,
        "maskedRemoteAddress" => {
            let fields = body_fields(&["v4PrefixMaskLen", "v6PrefixMaskLen"])?;
            let length = |name, bits| {
                Ok(fields.read(name, |node| node.count_up_to(bits))?.unwrap_or(bits) as u8)
            };
            Action::MaskedRemoteAddress {
                v4: length("v4PrefixMaskLen", 32)?,
                v6: length("v6PrefixMaskLen", 128)?,
            }
        }
        "queryParameters" => {
            let fields = body_fields(&["queryParameterName", "descriptorKey", "skipIfAbsent"])?;
            Action::QueryParameter {
                name: fields.require_text("queryParameterName")?.to_owned(),
                key: fields.require_text("descriptorKey")?.to_owned(),
                skip_if_absent: in_set || fields.flag("skipIfAbsent")?,
            }
        }
        "cel" => {
            let fields = body_fields(&["expression", "key"])?;
            fields.require_text("expression")?;
            Action::Cel { key: fields.require_text("key")?.to_owned() }
        }
        "requestHeaders" => {
            let fields = body_fields(&["headerName", "descriptorKey", "skipIfAbsent"])?;
            Action::Header {
                name: header_name(fields, "headerName")?,
                key: fields.require_text("descriptorKey")?.to_owned(),
                skip_if_absent: in_set || fields.flag("skipIfAbsent")?,
            }
        }
        "genericKey" => {
            let fields = body_fields(&["descriptorValue", "descriptorKey"])?;
            Action::GenericKey {
                key: key_or(fields, GENERIC_KEY)?,
                value: fields.require_text("descriptorValue")?.to_owned(),
            }
        }
        "headerValueMatch" => {
            let fields =
                body_fields(&["descriptorValue", "descriptorKey", "expectMatch", "headers"])?;
            let headers = fields.list("headers")?;
            if headers.is_empty() {
                return Err(body.problem("`headers` is missing or empty"));
            }
            Action::HeaderValueMatch {
                key: key_or(fields, "header_match")?,
                value: fields.require_text("descriptorValue")?.to_owned(),
                expect: fields.read("expectMatch", YamlNode::flag)?.unwrap_or(true),
                headers: headers
                    .iter()
                    .map(|node| header_matcher(node, reader))
                    .collect::<Result<_>>()?,
            }
        }
        "queryParameterValueMatch" => {
            let fields = body_fields(&[
                "descriptorValue",
                "descriptorKey",
                "expectMatch",
                "queryParameters",
            ])?;
            let parameters = fields.list("queryParameters")?;
            if parameters.is_empty() {
                return Err(body.problem("`queryParameters` is missing or empty"));
            }
            Action::ParameterMatch {
                key: key_or(fields, "query_match")?,
                value: fields.require_text("descriptorValue")?.to_owned(),
                expect: fields.read("expectMatch", YamlNode::flag)?.unwrap_or(true),
                parameters: parameters
                    .iter()
                    .map(|node| parameter_matcher(node, &[], reader))
                    .collect::<Result<_>>()?,
            }
        }
        "remoteAddressMatch" => {
            let fields = body_fields(&["descriptorValue", "descriptorKey", "addressMatcher"])?;
            let value = match fields.require_text("descriptorValue")? {
                Action::CLIENT_ADDRESS => None,
                text if text.contains('%') => {
                    return Err(body.problem(
                        "Weir knows no substitution here but that of the client's address",
                    ));
                }
                text => Some(text.to_owned()),
            };
            let matcher =
                reader.fields(fields.require("addressMatcher")?, &[&["ranges", "invertMatch"]])?;
            Action::AddressMatch {
                key: key_or(fields, "remote_address_match")?,
                value,
                ranges: matcher.list("ranges")?.iter().map(address_range).collect::<Result<_>>()?,
                invert: matcher.flag("invertMatch")?,
            }
        }
        // The only name left is `metadata`.
        _ => {
            let fields = body_fields(&[
                "descriptorKey",
                "metadataKey",
                "defaultValue",
                "source",
                "skipIfAbsent",
            ])?;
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
                skip_if_absent: fields.flag("skipIfAbsent")?,
            }
        }
    })
}

pub fn address_range(node: &YamlNode) -> Result<'_, IpNet> {
    let fields = Fields::strict(node, &[&["addressPrefix", "prefixLen"]])?;
    let prefix = fields.require("addressPrefix")?;
    let address: IpAddr = prefix.text()?.parse().map_err(|_| prefix.expected("an address"))?;
    let length = fields.read("prefixLen", |node| node.count_up_to(128))?.unwrap_or(0);
    IpNet::new(address, length as u8).map_err(|_| node.problem("`prefixLen` is too long for IPv4"))
}

pub fn metadata_key<'a>(
    node: &'a YamlNode,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, MetadataKey> {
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
