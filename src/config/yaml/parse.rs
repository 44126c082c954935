//! Parses one YAML or JSON document into a tree, or explains why it cannot be parsed.

use std::collections::HashSet;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::node::{Value, YamlNode};
use super::text::{self, Chunk, TextError};
use super::{builder, template};
use crate::config::diagnostics::{Message, message};

/// Brackets may nest deep enough for the longest descriptor that a call can have.
const MAX_NESTING: usize = 400;
const MAX_CAUSE_CHARS: usize = 300;

pub fn parse(chunk: &Chunk<'_>) -> Result<YamlNode, TextError> {
    if let Some(line) = text::nests_too_deep(chunk.text, MAX_NESTING) {
        let cause = message!("nested more than {} deep", MAX_NESTING);
        return Err(TextError::new(chunk.lines_before + line, cause));
    }
    let mut root = match builder::from_yaml(chunk) {
        Ok(root) => root,
        // YAML parsers refuse some valid JSON, such as surrogate pairs.
        Err(error) => builder::from_json(chunk).ok_or_else(|| syntax_error(chunk, &error))?,
    };
    merge_keys(&mut root)?;
    Ok(root)
}

fn syntax_error(chunk: &Chunk<'_>, error: &serde_yaml_ng::Error) -> TextError {
    let original = error.to_string();
    // For a forbidden character the parser gives a byte position and no line.
    let position = original.split_once(" at position ").and_then(|(_, number)| number.parse().ok());
    let line = match position.and_then(|end: usize| chunk.text.as_bytes().get(..end)) {
        Some(before) => memchr::memchr_iter(b'\n', before).count() + 1,
        None => error.location().map_or(1, |location| location.line()),
    };
    // The parser counts lines from the document's start, and people count from the file's.
    let mut pieces = original.split(" at line ");
    let mut cause = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (number, rest) = piece.split_once(' ').unwrap_or((piece, ""));
        cause += &format!(" at line {} {rest}", number.parse().unwrap_or(0) + chunk.lines_before);
    }
    if let Some((cut, _)) = cause.char_indices().rev().nth(MAX_CAUSE_CHARS) {
        cause.replace_range(..cut, "…");
    }
    let hint = hint(chunk.text, line, &cause);

    // The scanner's errors are fixed phrases, and recur when the document is only skipped over.
    // Any other error comes from building the tree, and may quote field names and values.
    let skipped = IgnoredAny::deserialize(serde_yaml_ng::Deserializer::from_str(chunk.text));
    let cause = if skipped.is_err_and(|error| error.to_string() == original) {
        Message::harmless(cause)
    } else if cause.contains(builder::TOO_MANY_ALIASES) {
        Message::sensitive(cause, builder::TOO_MANY_ALIASES)
    } else {
        Message::sensitive(cause, "a name or value cannot be read")
    };
    let mut message = message!("not valid YAML or JSON: {}", cause);
    if let Some(hint) = hint {
        message.push(message!("; {}", hint));
    }
    TextError::new(chunk.lines_before + line, message)
}

/// Guesses the mistake behind a syntax error on this line of the document.
fn hint(document: &str, line: usize, cause: &str) -> Option<&'static str> {
    let line = document.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let lines = || document.lines().map(str::trim_start);
    if cause.contains("repetition limit") {
        Some(builder::TOO_MANY_ALIASES)
    } else if cause.contains("recursion limit") {
        Some("it is nested too deep")
    } else if lines().any(|line| !line.starts_with('#') && template::is_template(line)) {
        Some(template::ADVICE)
    } else if line.trim_start_matches(' ').starts_with('\t') {
        Some("indent with spaces, not tabs")
    } else if line.starts_with("```") {
        Some("remove the Markdown fence")
    } else if lines().any(|line| line.starts_with("//")) {
        Some("comments start with #, not //")
    } else if line.contains("{{") {
        Some("is this a template that was not rendered?")
    } else {
        None
    }
}

/// Replaces each `<<` with the fields of the mappings that it names, unless they are given too.
fn merge_keys(node: &mut YamlNode) -> Result<(), TextError> {
    for child in node.children_mut() {
        merge_keys(child)?;
    }
    let Value::Map(fields) = &mut node.value else { return Ok(()) };
    let merges: Vec<_> = fields.extract_if(.., |(key, _)| &**key == "<<").collect();
    if merges.is_empty() {
        return Ok(());
    }
    let mut given: HashSet<Box<str>> = fields.iter().map(|(key, _)| key.clone()).collect();
    for (_, merge) in merges {
        let line = merge.line as usize;
        let sources = if let Value::List(items) = merge.value { items } else { vec![merge] };
        for source in sources {
            let Value::Map(inherited) = source.value else {
                return Err(TextError::new(line, "`<<` takes a mapping or a list of mappings"));
            };
            fields.extend(inherited.into_iter().filter(|(key, _)| given.insert(key.clone())));
        }
    }
    Ok(())
}
