//! Quotes a document's text in a message. A server masks a quote unless it is known to be harmless.
//! The file, line and field still say where the text is, and `weir check` shows it.

use super::message::Message;
use super::spelling::closest;
use crate::policy::Step;

/// The Kubernetes source puts this text in place of whatever is nested too deep to be read.
pub const TOO_DEEP: &str = "(nested too deep)";

const MASK: &str = "`…`";
const MAX_QUOTED_CHARS: usize = 80;
/// A longer number may be that of a card or an account.
const MAX_HARMLESS_NUMBER_BYTES: usize = 7;
const MAX_PLAIN_NAME_BYTES: usize = 32;
/// These are the fields of Weir's formats whose names have digits or a run of capitals.
const UNUSUAL_FIELDS: [&str; 4] =
    ["v4PrefixMaskLen", "v6PrefixMaskLen", "googleRe2", "targetEndpointHTTPMethod"];

/// Quotes a value. A server shows it only if it is a short number, a boolean or [`TOO_DEEP`].
pub fn value(text: &str) -> Message {
    value_or(text, MASK)
}

/// Quotes a value as [`value`] does, with other words to stand in its place.
pub fn value_or(text: &str, mask: &'static str) -> Message {
    let is_short_number = text.len() <= MAX_HARMLESS_NUMBER_BYTES && text.parse::<f64>().is_ok();
    if is_short_number || text.parse::<bool>().is_ok() || text == TOO_DEEP {
        return harmless(text);
    }
    Message::sensitive(backquoted(text), mask)
}

/// Gives a number without backquotes. A server shows it only if it is short.
pub fn number(number: i128) -> Message {
    let text = number.to_string();
    if text.len() <= MAX_HARMLESS_NUMBER_BYTES {
        Message::harmless(text)
    } else {
        Message::sensitive(text, "the number")
    }
}

/// Quotes what should have been one of the `known` words. A server shows it if it is a typo for one.
pub fn keyword<'k>(text: &str, known: impl IntoIterator<Item = &'k str>) -> Message {
    if closest(text, known).is_some() { harmless(text) } else { value(text) }
}

/// Quotes the name of a field that is not among the `known` ones.
///
/// YAML takes a value for a name if the colon before it, or the space after that, is missing. So a
/// server shows only a typo for a known name, or a plain name that has a value of its own.
pub fn field(name: &str, has_value: bool, known: &[&str]) -> Message {
    let is_typo = |text| closest(text, known.iter().copied()).is_some();
    if is_typo(name) || has_value && is_plain_name(name) {
        return harmless(name);
    }
    let mask = match name.find([':', ' ', '=']) {
        Some(end) if is_typo(&name[..end]) => format!("`{}…`", &name[..=end]),
        _ => MASK.to_owned(),
    };
    Message::sensitive(backquoted(name), mask)
}

/// Quotes descriptors, after a space. A server leaves both out if one of the `steps` is secret.
pub fn descriptors(text: &str, steps: &[Step]) -> Message {
    Message::descriptors(format!(" {}", backquoted(text)), steps)
}

/// Quotes text that anyone may see.
pub fn harmless(text: &str) -> Message {
    Message::harmless(backquoted(text))
}

/// Whether this reads like a field's name, in camelCase or snake_case, and so unlike a key or token.
pub fn is_plain_name(name: &str) -> bool {
    let has_only_words = name.bytes().all(|c| c.is_ascii_alphabetic() || b"_./".contains(&c));
    let has_run_of_capitals =
        name.as_bytes().windows(2).any(|pair| pair.iter().all(u8::is_ascii_uppercase));
    (name.len() <= MAX_PLAIN_NAME_BYTES && has_only_words && !has_run_of_capitals)
        || closest(name, UNUSUAL_FIELDS).is_some()
}

fn backquoted(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((end, _)) => format!("`{}…`", &text[..end]),
        None => format!("`{text}`"),
    }
}
