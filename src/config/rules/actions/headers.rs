//! Reads the tests of headers, query parameters and cookies, which actions and routes share.

use super::entry_reader::EntryReader;
use crate::config::diagnostics::{Message, message};
use crate::config::fields::{Fields, Result};
use crate::config::yaml::YamlNode;
use crate::envoy::is_header_name;
use crate::policy::{HeaderMatcher, HeaderTest};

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

/// Reads a header's name in lower case, as Envoy compares them.
pub fn header_name<'a>(fields: Fields<'a>, field: &'static str) -> Result<'a, String> {
    let name = fields.require_text(field)?;
    if !is_header_name(name) {
        return Err(fields.require(field)?.expected("a header name"));
    }
    Ok(name.to_ascii_lowercase())
}

pub fn header_matcher<'a>(
    node: &'a YamlNode,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, HeaderMatcher> {
    let known = ["name", "invertMatch", "treatMissingHeaderAsEmpty"];
    let fields = reader.fields(node, &[&known, HEADER_TESTS])?;
    matcher(header_name(fields, "name")?, fields, reader)
}

/// Reads the test of a query parameter or a cookie, which may have the fields `more` too.
pub fn parameter_matcher<'a>(
    node: &'a YamlNode,
    more: &[&'static str],
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, HeaderMatcher> {
    let fields = reader.fields(node, &[&["name", "stringMatch", "presentMatch"], more])?;
    matcher(fields.require_text("name")?.into(), fields, reader)
}

fn matcher<'a>(
    name: String,
    fields: Fields<'a>,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, HeaderMatcher> {
    let mut given = one_of(fields, HEADER_TESTS)?;
    let mut ignore_case = false;
    if let Some((_, "stringMatch", value)) = given {
        let inner = reader.fields(value, &[STRING_TESTS, &["ignoreCase"]])?;
        given = one_of(inner, STRING_TESTS)?;
        ignore_case = inner.flag("ignoreCase")?;
        if given.is_none() && reader.unknown_field.is_none() {
            let names = Message::harmless(STRING_TESTS.join(", "));
            return Err(value.problem(message!("give one of {}", names)));
        }
    }
    let test = match given {
        Some((fields, name, value)) => header_test(fields, name, value, reader)?,
        None => HeaderTest::Present(true),
    };
    if ignore_case && matches!(test, HeaderTest::Regex(_)) {
        reader.context.warn(
            fields
                .node
                .problem("Envoy does not apply `ignoreCase` to a regex; start it with `(?i)`"),
        );
        ignore_case = false;
    }
    Ok(HeaderMatcher {
        name,
        test,
        invert: fields.flag("invertMatch")?,
        ignore_case,
        is_empty_if_absent: fields.flag("treatMissingHeaderAsEmpty")?,
    })
}

/// Returns the one of `names` that is given, with its value and the fields that it is among.
fn one_of<'a>(
    fields: Fields<'a>,
    names: &[&'static str],
) -> Result<'a, Option<(Fields<'a>, &'static str, &'a YamlNode)>> {
    let mut given = names.iter().filter_map(|name| Some((fields, *name, fields.get(name)?)));
    match (given.next(), given.next()) {
        (Some((_, first, _)), Some((_, second, _))) => {
            Err(fields.node.problem(message!("give `{}` or `{}`, not both", first, second)))
        }
        (one, _) => Ok(one),
    }
}

fn header_test<'a>(
    fields: Fields<'a>,
    name: &'static str,
    value: &'a YamlNode,
    reader: &mut EntryReader<'_, 'a>,
) -> Result<'a, HeaderTest> {
    let text = || fields.require_text(name).map(str::to_owned);
    Ok(match name.trim_end_matches("Match") {
        "exact" => HeaderTest::Exact(value.text()?.to_owned()),
        "prefix" => HeaderTest::Prefix(text()?),
        "suffix" => HeaderTest::Suffix(text()?),
        "contains" => HeaderTest::Contains(text()?),
        "regex" => {
            fields.require_text(name)?;
            HeaderTest::Regex(reader.context.regex(value)?)
        }
        "safeRegex" => {
            let inner = reader.fields(value, &[&["regex", "googleRe2"]])?;
            header_test(inner, "regex", inner.require("regex")?, reader)?
        }
        "range" => range(value, reader)?,
        _ => HeaderTest::Present(value.flag()?),
    })
}

fn range<'a>(node: &'a YamlNode, reader: &mut EntryReader<'_, 'a>) -> Result<'a, HeaderTest> {
    let fields = reader.fields(node, &[&["start", "end"]])?;
    let bound = |node: &'a YamlNode| {
        i64::try_from(node.integer()?).map_err(|_| node.expected("a 64-bit number"))
    };
    let range = fields.read("start", bound)?.unwrap_or(0)..fields.read("end", bound)?.unwrap_or(0);
    if range.is_empty() {
        reader
            .context
            .warn(node.problem("the range is empty: `end` is exclusive and must be above `start`"));
    }
    Ok(HeaderTest::Range(range))
}
