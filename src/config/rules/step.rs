//! Reads the fields that say which entries a descriptor is for.

use std::sync::Arc;

use crate::config::diagnostics::{Message, message, quote};
use crate::config::fields::{Context, Fields, Result};
use crate::config::yaml::{Value, YamlNode};
use crate::policy::{GENERIC_KEY, Pattern, Ranges, Step, ValueTest, parse_range};

pub const FIELDS: &[&str] = &["key", "value", "valueRegex", "valueCidr", "shareThreshold"];
const MAX_RANGES: usize = 1_000_000;
/// These come along when text is copied from a web page or a word processor.
const STRAY_CHARACTERS: [char; 6] = ['“', '”', '‘', '\u{200b}', '\u{2060}', '\u{feff}'];

/// `is_glob` is given the key and the value, and says whether a `*` in the value is a wildcard.
pub fn read<'a>(
    fields: Fields<'a>,
    is_glob: impl Fn(&str, &str) -> bool,
    context: &mut Context<'a>,
) -> Result<'a, Step> {
    let key = fields.require_text("key")?;
    let value = fields.text("value")?;
    let mut test = match (value, fields.text("valueRegex")?, fields.get("valueCidr")) {
        (None, None, None) => ValueTest::Any,
        (Some(value), None, None) if is_glob(key, value) => {
            ValueTest::pattern(Pattern::glob(value))
        }
        (Some(value), None, None) => ValueTest::Exact(value.into()),
        (None, Some(_), None) => ValueTest::pattern(context.regex(fields.require("valueRegex")?)?),
        (None, None, Some(list)) => {
            ValueTest::Ranges { ranges: Arc::new(ranges(list)?), shared: false }
        }
        _ => {
            return Err(fields
                .node
                .problem("give only one of `value`, `valueRegex` and `valueCidr`"));
        }
    };
    if fields.flag("shareThreshold")? {
        let (ValueTest::Pattern { shared, .. } | ValueTest::Ranges { shared, .. }) = &mut test
        else {
            return Err(fields.node.problem(
                "`share_threshold` needs a value with `*` in it (in envoyproxy/ratelimit's format), a `valueRegex` or a `valueCidr`",
            ));
        };
        *shared = true;
    }

    warn_of_likely_mistakes(fields.node, key, value, &test, context);
    Ok(Step::new(key, test))
}

/// Warns of a key or value that is valid, but that no request is likely to have.
fn warn_of_likely_mistakes<'a>(
    node: &'a YamlNode,
    key: &str,
    value: Option<&str>,
    test: &ValueTest,
    context: &mut Context<'a>,
) {
    for text in [Some(key), value].into_iter().flatten() {
        if let Some(stray) = text.chars().find(|c| STRAY_CHARACTERS.contains(c)) {
            context.warn(node.problem(message!(
                "{} holds {}, a curly quote or invisible character that a request must have too",
                quote::value_or(text, "the text"),
                Message::harmless(format!("U+{:04X}", stray as u32))
            )));
        }
    }
    // Gateways put a route's name, which may hold a host's wildcard, under these keys.
    let is_name = |value| [GENERIC_KEY, "header_match", value].contains(&key);
    if test.exact().is_some_and(|value| value.contains('*') && value != "*/*" && !is_name(value)) {
        context.warn(
            node.problem("in this format `*` is plain text; for a pattern, use `valueRegex`"),
        );
    }
    if key == "remote_address"
        && value.is_some_and(|text| text.contains('/') && parse_range(text.as_bytes()).is_some())
    {
        context.warn(
            node.problem(
                "a `value` is exact text, which no address is; for a range, use `valueCidr`",
            ),
        );
    }
}

/// Reads a list of ranges, or one range alone.
fn ranges(node: &YamlNode) -> Result<'_, Ranges> {
    let items =
        if let Value::List(items) = &node.value { items } else { std::slice::from_ref(node) };
    if !(1..=MAX_RANGES).contains(&items.len()) {
        return Err(node.problem(message!("it must have from 1 to {} ranges", MAX_RANGES)));
    }
    let range = |item| {
        parse_range(YamlNode::text(item)?.as_bytes())
            .ok_or_else(|| item.expected("an address or a CIDR range"))
    };
    Ok(Ranges::new(items.iter().map(range).collect::<Result<_>>()?))
}
